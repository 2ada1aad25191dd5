apiVersion: v1
kind: ServiceAccount
metadata:
  name: loopnas-controller
  namespace: {{ .Release.Namespace }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: loopnas-controller
rules:
  - apiGroups: ['']
    resources: [persistentvolumes]
    verbs: [get, list, watch, create, patch, delete]
  # A move deletes a claim, and makes it again.
  - apiGroups: ['']
    resources: [persistentvolumeclaims]
    verbs: [get, list, watch, patch, create, delete]
  - apiGroups: ['']
    resources: [persistentvolumeclaims/status]
    verbs: [patch]
  - apiGroups: ['']
    resources: [secrets]
    verbs: [get]
  # The status page shows a claim's events.
  - apiGroups: ['']
    resources: [events]
    verbs: [create, patch, list]
  - apiGroups: [storage.k8s.io]
    resources: [storageclasses]
    verbs: [get, list, watch]
  # To tell a namespace from an earlier one of its name, whose snapshots it may not restore.
  - apiGroups: ['']
    resources: [namespaces]
    verbs: [get]
  # To learn whether the cluster has the VolumeSnapshot API, and then to serve it.
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    resourceNames: [volumesnapshotcontents.snapshot.storage.k8s.io]
    verbs: [list, watch]
  - apiGroups: [snapshot.storage.k8s.io]
    resources: [volumesnapshots, volumesnapshotclasses]
    verbs: [get]
  - apiGroups: [snapshot.storage.k8s.io]
    resources: [volumesnapshotcontents]
    verbs: [get, list, watch, patch]
  - apiGroups: [snapshot.storage.k8s.io]
    resources: [volumesnapshotcontents/status]
    verbs: [patch]
  # To learn whose Secrets a claim needs that Velero fills for another namespace.
  - apiGroups: [velero.io]
    resources: [datadownloads]
    verbs: [get]
  # To find the pods of a stopped volume, for their events.
  - apiGroups: ['']
    resources: [pods]
    verbs: [list]
  {{- if include "loopnas.replacePods" . }}
  # The rest of these rules are for --replace-pods=on alone.
  - apiGroups: ['']
    resources: [pods/status]
    verbs: [patch]
  - apiGroups: ['']
    resources: [pods]
    verbs: [delete]
  - apiGroups: ['']
    resources: [nodes]
    verbs: [list, watch]
  # For the pod that mounts another driver's volume while it is copied.
  - apiGroups: ['']
    resources: [pods]
    verbs: [get, create]
  # To have a StatefulSet make its pod at once after a move.
  - apiGroups: [apps]
    resources: [statefulsets]
    verbs: [patch]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: loopnas-controller
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: loopnas-controller }
subjects:
  - { kind: ServiceAccount, name: loopnas-controller, namespace: {{ .Release.Namespace }} }
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: loopnas-controller
  namespace: {{ .Release.Namespace }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, create, update]
  # To learn each agent's address, and the key that signs its status.
  - apiGroups: ['']
    resources: [pods]
    verbs: [watch]
  # For the sealed copies of Secrets, and their key.
  - apiGroups: ['']
    resources: [secrets]
    verbs: [get, list, watch, create, update, delete]
  # For the movers, whose orders are Secrets too.
  - apiGroups: ['']
    resources: [pods]
    verbs: [get, create, delete]
  - apiGroups: ['']
    resources: [pods/log]
    verbs: [get]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: loopnas-controller
  namespace: {{ .Release.Namespace }}
roleRef: { apiGroup: rbac.authorization.k8s.io, kind: Role, name: loopnas-controller }
subjects:
  - { kind: ServiceAccount, name: loopnas-controller, namespace: {{ .Release.Namespace }} }
