apiVersion: storage.k8s.io/v1
kind: StorageClass
metadata:
  name: loopnas
provisioner: loopnas
allowVolumeExpansion: true
parameters:
  source: //nas/volumes
  secretName: nas
  # On Kubernetes before 1.29, use flex.
  volumePlugin: csi
  subDir: ${pvc.metadata.namespace}/${pvc.metadata.name}
  onExisting: restore
  snapshotSchedule: '@daily'
  failoverAfter: 30s
