{{- if and (ne (toString (.Values.inlineVolumes).requireLabel) "false") (semverCompare ">=1.30.0-0" .Capabilities.KubeVersion.Version) -}}
# An inline volume makes a node connect to any server, and mount any image, that a pod's author names.
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata:
  name: loopnas-inline-volumes
spec:
  failurePolicy: Fail
  matchConstraints:
    resourceRules:
      - { apiGroups: [''], apiVersions: [v1], operations: [CREATE], resources: [pods] }
  variables:
    # Add each driver that the agent serves through --flex-driver.
    - name: flexDrivers
      expression: {{ concat (list "loopnas/smb" "loopnas/directory") (.Values.flex.extraDrivers | default list) | toJson | squote }}
  validations:
    - expression: >-
        !has(object.spec.volumes) || !object.spec.volumes.exists(v,
        has(v.flexVolume) && v.flexVolume.driver in variables.flexDrivers || has(v.csi) && v.csi.driver == 'loopnas')
      messageExpression: >-
        'the pod has an inline volume of loopnas: use a claim, or have an admin run: kubectl label namespace '
        + request.namespace + ' loopnas/allow-inline-volumes=true'
      reason: Forbidden
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata:
  name: loopnas-inline-volumes
spec:
  policyName: loopnas-inline-volumes
  validationActions: [Deny]
  matchResources:
    namespaceSelector:
      matchExpressions:
        - { key: loopnas/allow-inline-volumes, operator: NotIn, values: ['true'] }
{{- end }}
