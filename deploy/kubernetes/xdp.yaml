# A wsmp node on every host, on sockets and with no privileges. docs/deployment.md has the steps.
apiVersion: v1
kind: ConfigMap
metadata:
  name: wsmp
data:
  wsmp.toml: |
    listen = "0.0.0.0:9767"
    io = "socket"
    metrics = "0.0.0.0:9768"
    log_format = "json"
    key_file = "/run/secrets/wsmp/keys.toml"
    control_socket = "/run/wsmp/control.sock"
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: wsmp
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: wsmp
  template:
    metadata:
      labels:
        app.kubernetes.io/name: wsmp
    spec:
      automountServiceAccountToken: false
      # Longer than `drain_timeout`.
      terminationGracePeriodSeconds: 20
      securityContext:
        runAsNonRoot: true
        runAsUser: 9767
        runAsGroup: 9767
        fsGroup: 9767
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: wsmp
          image: wsmp:0.1.0
          ports:
            - name: wsmp
              containerPort: 9767
              protocol: UDP
            - name: metrics
              containerPort: 9768
          livenessProbe:
            httpGet:
              path: /healthz
              port: metrics
          readinessProbe:
            httpGet:
              path: /readyz
              port: metrics
            periodSeconds: 2
          resources:
            requests:
              cpu: "1"
              memory: 256Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - name: config
              mountPath: /etc/wsmp
              readOnly: true
            - name: keys
              mountPath: /run/secrets/wsmp
              readOnly: true
            - name: run
              mountPath: /run/wsmp
      volumes:
        - name: config
          configMap:
            name: wsmp
        - name: keys
          secret:
            secretName: wsmp-keys
            defaultMode: 0440
        - name: run
          emptyDir: {}
---
apiVersion: v1
kind: Service
metadata:
  name: wsmp
spec:
  selector:
    app.kubernetes.io/name: wsmp
  ports:
    - name: wsmp
      port: 9767
      targetPort: wsmp
      protocol: UDP
