apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata:
  name: penstock
spec:
  # Gives job="penstock", which the alert rules expect.
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      app.kubernetes.io/name: penstock
      app.kubernetes.io/component: admin
  endpoints:
    - { port: admin, path: /metrics, interval: 15s }
