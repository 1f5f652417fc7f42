# An unchanged application under `walrust run`, with a standby. Only the leader's pod runs the
# application, so only that pod is ready. Clients use the service `notes`.
apiVersion: apps/v1
kind: Deployment
metadata: {name: notes}
spec:
  replicas: 2
  # A new pod turns ready only once the old leader has stopped. With the default of 25%,
  # each would wait for the other for ever.
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 100%, maxSurge: 100%}
  # The standby never turns ready. This value turns the deadline off.
  progressDeadlineSeconds: 2147483647
  selector: {matchLabels: {app: notes}}
  template:
    metadata: {labels: {app: notes}}
    spec:
      terminationGracePeriodSeconds: 40
      securityContext: {runAsNonRoot: true, runAsUser: 1000, runAsGroup: 1000, fsGroup: 1000}
      topologySpreadConstraints:
        - {maxSkew: 1, topologyKey: kubernetes.io/hostname, whenUnsatisfiable: ScheduleAnyway, labelSelector: {matchLabels: {app: notes}}}
      containers:
        - name: notes
          image: your-registry/notes:run
          env:
            - {name: WALRUST_NODE, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
          envFrom: [{secretRef: {name: walrust}}]
          securityContext: {readOnlyRootFilesystem: true, allowPrivilegeEscalation: false}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
          # Give this port no liveness or startup probe, which would restart the standby.
          readinessProbe: {httpGet: {path: /, port: 8080}, periodSeconds: 1, failureThreshold: 3}
          # The old leader serves while its successors start.
          lifecycle: {preStop: {exec: {command: [sleep, "5"]}}}
      volumes:
        - {name: data, emptyDir: {}}
        - {name: tmp, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata: {name: notes}
spec: {selector: {app: notes}, ports: [{port: 8080}]}
