# Penstock, a JetStream cluster of three, and a consumer. Nothing is reachable from outside the cluster.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: penstock
resources:
  - namespace.yaml
  - ../../base
  - nats.yaml
  - consumer.yaml
configMapGenerator:
  - name: nats
    files: [nats.conf]
# These values are public. Replace them before real data flows.
secretGenerator:
  - name: penstock
    literals:
      - nats-password=replace-this-password
      - app-token=replace-this-token
