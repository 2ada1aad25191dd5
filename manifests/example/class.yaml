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
