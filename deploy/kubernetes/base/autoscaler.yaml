apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: penstock
spec:
  scaleTargetRef: { apiVersion: apps/v1, kind: Deployment, name: penstock }
  minReplicas: 2
  maxReplicas: 10
  metrics:
    - type: Resource
      resource:
        name: cpu
        target: { type: Utilization, averageUtilization: 80 }
  # Load reaches a new pod only as connections age out, so one pod at a time is added or removed.
  behavior:
    scaleUp:
      stabilizationWindowSeconds: 60
      policies:
        - { type: Pods, value: 1, periodSeconds: 180 }
    scaleDown:
      stabilizationWindowSeconds: 600
      policies:
        - { type: Pods, value: 1, periodSeconds: 300 }
