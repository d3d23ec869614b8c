# For producers.
apiVersion: v1
kind: Service
metadata:
  name: penstock
  labels:
    app.kubernetes.io/name: penstock
    app.kubernetes.io/component: ingest
spec:
  selector:
    app.kubernetes.io/name: penstock
  ports:
    - { name: events, port: 7400, targetPort: events }
    - { name: frames, port: 7401, targetPort: frames }
---
# For Prometheus, which needs a pod's figures most when the pod is not ready.
apiVersion: v1
kind: Service
metadata:
  name: penstock-admin
  labels:
    app.kubernetes.io/name: penstock
    app.kubernetes.io/component: admin
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: penstock
  ports:
    - { name: admin, port: 7480, targetPort: admin }
