apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - deployment.yaml
  - services.yaml
  - autoscaler.yaml
  - disruption-budget.yaml
  - network-policy.yaml
# The name gets a hash of the content, so a changed configuration rolls the pods.
configMapGenerator:
  - name: penstock
    files: [penstock.yaml]
