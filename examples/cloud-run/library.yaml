# An application that loads the library. Deploy it with `gcloud run services replace library.yaml`.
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
    spec:
      containers:
        - image: europe-docker.pkg.dev/your-project/your-repository/notes:library
          ports:
            - containerPort: 8080
          resources:
            # The disk is memory too.
            limits: {cpu: "1", memory: 1Gi}
          env:
            # A new instance takes over from the old one, which runs until the new one is ready.
            - {name: WALRUST_ROLE, value: solo}
            - {name: WALRUST_NODE, value: notes}
            # After its response an instance may get no processor time, so upload before it.
            - {name: WALRUST_DURABILITY, value: bucket}
            - {name: WALRUST_ADMIN, value: "0.0.0.0:9090"}
            - {name: WALRUST_REPLICA, value: "s3://your-bucket/notes"}
            - {name: AWS_ENDPOINT_URL, value: "https://storage.googleapis.com"}
            - {name: AWS_REGION, value: auto}
            - name: AWS_ACCESS_KEY_ID
              valueFrom: {secretKeyRef: {name: notes-hmac-id, key: latest}}
            - name: AWS_SECRET_ACCESS_KEY
              valueFrom: {secretKeyRef: {name: notes-hmac-secret, key: latest}}
            - name: WALRUST_ADMIN_TOKEN
              valueFrom: {secretKeyRef: {name: notes-admin-token, key: latest}}
          # A page that reads the database. Cloud Run allows 240 s, the restore included.
          startupProbe:
            httpGet: {path: /, port: 8080}
            periodSeconds: 1
            failureThreshold: 240
          # An instance that another has taken over from cannot write. Have it replaced.
          livenessProbe:
            httpGet: {path: "/readyz?role=leader", port: 9090}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 3
  traffic:
    - {latestRevision: true, percent: 100}
