# An application that loads the library, behind `walrust proxy`. Every pod serves reads, and
# sends writes to the leader. Clients use the service `notes`. It needs Kubernetes 1.29.
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: notes}
spec:
  serviceName: notes-nodes
  replicas: 2
  podManagementPolicy: Parallel
  minReadySeconds: 10
  selector: {matchLabels: {app: notes}}
  template:
    metadata: {labels: {app: notes}}
    spec:
      terminationGracePeriodSeconds: 60
      securityContext: {runAsNonRoot: true, runAsUser: 1000, runAsGroup: 1000, fsGroup: 1000}
      topologySpreadConstraints:
        - {maxSkew: 1, topologyKey: kubernetes.io/hostname, whenUnsatisfiable: DoNotSchedule, labelSelector: {matchLabels: {app: notes}}}
      # As a sidecar, the application starts before the proxy and stops after it.
      initContainers:
        - name: notes
          restartPolicy: Always
          image: your-registry/notes:library
          command: [gunicorn, --preload, --workers=2, --graceful-timeout=5, "--bind=0.0.0.0:3000", "notes_walrust:app"]
          # Both containers are one node, and need the same options.
          env: &options
            - {name: WALRUST_NODE, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
            - {name: WALRUST_ADDRESS, value: "http://$(WALRUST_NODE).notes-nodes:8080"}
            - {name: WALRUST_DURABILITY, value: bucket}
            - {name: WALRUST_ADMIN, value: "0.0.0.0:9090"}
          envFrom: [{secretRef: {name: walrust}}]
          securityContext: {readOnlyRootFilesystem: true, allowPrivilegeEscalation: false}
          volumeMounts:
            - {name: data, mountPath: /data}
            - {name: tmp, mountPath: /tmp}
          # It answers only after its first restore.
          startupProbe: {httpGet: {path: /, port: 3000}, periodSeconds: 2, failureThreshold: 900}
      containers:
        - name: proxy
          image: your-registry/notes:library
          command: [walrust, proxy, "--http=:8080", "--target=http://127.0.0.1:3000", /data/notes.db]
          env: *options
          envFrom: [{secretRef: {name: walrust}}]
          securityContext: {readOnlyRootFilesystem: true, allowPrivilegeEscalation: false}
          volumeMounts: [{name: data, mountPath: /data}]
          startupProbe: {httpGet: {path: /, port: 8080}, periodSeconds: 2, failureThreshold: 60}
          readinessProbe: {httpGet: {path: /readyz, port: 9090}, periodSeconds: 2}
          # Time for the service to stop sending requests.
          lifecycle: {preStop: {exec: {command: [sleep, "5"]}}}
      volumes: [{name: tmp, emptyDir: {}}]
  volumeClaimTemplates:
    - metadata: {name: data}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 10Gi}}}
---
apiVersion: v1
kind: Service
metadata: {name: notes-nodes}
spec: {clusterIP: None, publishNotReadyAddresses: true, selector: {app: notes}, ports: [{port: 8080}]}
---
apiVersion: v1
kind: Service
metadata: {name: notes}
spec: {selector: {app: notes}, ports: [{port: 8080}]}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: notes}
spec: {maxUnavailable: 1, selector: {matchLabels: {app: notes}}}
