apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: penstock
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: penstock
  policyTypes: [Ingress, Egress]
  ingress:
    # Producers, from anywhere.
    - ports:
        - port: events
        - port: frames
    # The admin port asks for no password. The kubelet's probes pass whatever the policy says.
    - from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
      ports:
        - port: admin
  # NATS and DNS. A listener that dials a feed needs its port here.
  egress:
    - ports:
        - { port: 4222, protocol: TCP }
        - { port: 53, protocol: UDP }
        - { port: 53, protocol: TCP }
