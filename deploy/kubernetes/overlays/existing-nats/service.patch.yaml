apiVersion: v1
kind: Service
metadata:
  name: penstock
spec:
  type: LoadBalancer
  # Keeps the producer's address, for Penstock-Peer and for maxConnectionsPerAddress.
  externalTrafficPolicy: Local
