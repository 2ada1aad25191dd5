apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

# The image that you built and pushed. The kubelet's directory and its plugin directory are each
# set once, in agent.yaml.
images:
  - name: loopnas
    newName: registry.example.com/loopnas
    newTag: 0.2.0

resources:
  - namespace.yaml
  - rbac.yaml
  - csi-driver.yaml
  - controller.yaml
  - agent.yaml
  # Remove this one before Kubernetes 1.30, which has no admission policies.
  - inline-policy.yaml
# To turn one of the two plugins off:
# patches:
#   - path: without-flex.yaml
#   - path: without-csi.yaml
