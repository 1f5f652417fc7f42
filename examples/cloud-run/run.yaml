# An unchanged application under `walrust run`. Deploy it with `gcloud run services replace run.yaml`.
# A deploy can lose about a second of writes: see docs/deploy.md.
apiVersion: serving.knative.dev/v1
kind: Service
metadata:
  name: notes
spec:
  template:
    metadata:
      annotations:
        autoscaling.knative.dev/maxScale: "1"
        # The first generation emulates Linux, and the second is Linux.
        run.googleapis.com/execution-environment: gen2
        # Commits are uploaded after the response, so the instance needs its processor then too.
        run.googleapis.com/cpu-throttling: "false"
    spec:
      containers:
        - image: europe-docker.pkg.dev/your-project/your-repository/notes:run
          ports:
            - containerPort: 8080
          resources:
            # The disk is memory too.
            limits: {cpu: "1", memory: 1Gi}
          env:
            # A new instance takes over from the old one, which runs until the new one is ready.
            - {name: WALRUST_ROLE, value: solo}
            - {name: WALRUST_NODE, value: notes}
            - {name: WALRUST_REPLICA, value: "s3://your-bucket/notes"}
            - {name: AWS_ENDPOINT_URL, value: "https://storage.googleapis.com"}
            - {name: AWS_REGION, value: auto}
            - name: AWS_ACCESS_KEY_ID
              valueFrom: {secretKeyRef: {name: notes-hmac-id, key: latest}}
            - name: AWS_SECRET_ACCESS_KEY
              valueFrom: {secretKeyRef: {name: notes-hmac-secret, key: latest}}
          # Cloud Run allows 240 s, the restore included.
          startupProbe:
            httpGet: {path: /, port: 8080}
            periodSeconds: 1
            failureThreshold: 240
          # An instance that another has taken over from stops its application. Have it replaced.
          livenessProbe:
            httpGet: {path: /, port: 8080}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 3
  traffic:
    - {latestRevision: true, percent: 100}
