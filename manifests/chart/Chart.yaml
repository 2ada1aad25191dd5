apiVersion: v2
name: loopnas
description: Real Linux disks for Kubernetes pods, kept as images on any SMB share
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: '>=1.20.0-0'
keywords: [storage, smb, cifs, samba, nas]
