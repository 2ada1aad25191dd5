image:
  # No image is published: build one, push it, and name it here.
  repository: loopnas
  # Empty for the chart's appVersion.
  tag: ''
  pullPolicy: IfNotPresent
  pullSecrets: []

# Sets the two directories below: standard, k3s, k0s, microk8s, rke2 or talos. Talos has no
# FlexVolume, so it also turns flex off.
distribution: standard
# These win over the distribution's.
kubeletDir: ''
pluginDir: ''

flex:
  enabled: true
  # Old drivers to stand in for: juliohm/cifs, fstab/cifs, fnordian/cv.
  extraDrivers: []
csi:
  enabled: true

inlineVolumes:
  # From Kubernetes 1.30, a pod may have an inline volume of loopnas only if its namespace has the
  # label loopnas/allow-inline-volumes: "true".
  requireLabel: true

# The login of every class that names no Secret of its own. With neither, that is a guest.
credentials:
  existingSecret: ''
  username: ''
  password: ''
  domain: ''

# - name: loopnas
#   source: //nas/volumes
#   default: true
#   reclaimPolicy: Delete
#   volumeBindingMode: Immediate
#   mountOptions: [noatime]
#   allowedTopologies: [] # as in a StorageClass
#   parameters:
#     volumePlugin: csi # the choice on Kubernetes 1.29 or later; the default is flex
#     onDelete: archive
classes: []

controller:
  replicas: 1
  port: 9761
  # Deletes pods whose volume has stopped, and carries out a class's failoverAfter and a move's
  # --restart-pods. Without it the controller may make and delete no pod outside its own namespace,
  # so it cannot read another driver's volume either.
  replacePods: true
  extraArgs: []
  nodeSelector: {}
  tolerations: []
  resources:
    requests:
      cpu: 10m
      memory: 160Mi

agent:
  # The controller must reach this port on every node, to hear of stopped volumes.
  port: 9762
  # How often deleted space goes back to the server, or off.
  trimInterval: 24h
  # On kernels that need it, nftables rules keep a TCP reset from stopping a busy volume.
  resetFilter: true
  extraArgs: []
  nodeSelector: {}
  tolerations:
    - operator: Exists
  resources:
    requests:
      cpu: 10m
      memory: 112Mi

mover:
  # The memory limit of each pod that backs up, prunes or restores.
  memory: 1Gi

# These need the Prometheus Operator.
podMonitor:
  enabled: false
  labels: {}
prometheusRule:
  enabled: false
  labels: {}
