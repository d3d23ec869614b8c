# Penstock behind a load balancer, with TLS toward producers and toward a NATS cluster that you run.
# docs/deployment.md lists the Secrets to create first.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: penstock
resources:
  - ../../base
  - service-monitor.yaml
configMapGenerator:
  - name: penstock
    behavior: replace
    files: [penstock.yaml]
patches:
  - path: deployment.patch.yaml
  - path: service.patch.yaml
