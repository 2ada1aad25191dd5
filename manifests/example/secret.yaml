apiVersion: v1
kind: Secret
metadata:
  name: nas
  namespace: loopnas
# The kubelet gives a FlexVolume only a Secret whose type is the driver's name.
type: loopnas/smb
stringData:
  username: your-user
  password: your-password
