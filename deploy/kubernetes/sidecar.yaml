# Redis and a program that uses it, each with wsmp as an unprivileged sidecar. It needs Kubernetes 1.29.
# docs/operate/kubernetes.md has the steps.
apiVersion: v1
kind: ConfigMap
metadata:
  name: redis-wsmp
data:
  wsmp.toml: |
    io = "socket"
    metrics = "0.0.0.0:9768"
    log_format = "json"
    key_file = "/run/secrets/wsmp/keys.toml"
    control_socket = "/run/wsmp/control.sock"

    [certificate]
    chain = "/run/secrets/certificate/tls.crt"
    key = "/run/secrets/certificate/tls.key"
    trust = "/run/secrets/certificate/ca.crt"
    required = true

    [[service]]
    name = "redis"
    tunnel = "127.0.0.1:6379"
    allow = ["spiffe://shop.example/frontend"]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: redis
spec:
  selector:
    matchLabels: {app: redis}
  template:
    metadata:
      labels: {app: redis}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 9767
        runAsGroup: 9767
        fsGroup: 9767
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: wsmp
          image: wsmp:0.1.0
          # This makes it a sidecar, which starts before the application and stops after it.
          restartPolicy: Always
          ports:
            - {name: wsmp, containerPort: 9767, protocol: UDP}
            - {name: metrics, containerPort: 9768}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 1
            failureThreshold: 30
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
          resources:
            requests: {cpu: 500m, memory: 64Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/wsmp, readOnly: true}
            - {name: keys, mountPath: /run/secrets/wsmp, readOnly: true}
            - {name: certificate, mountPath: /run/secrets/certificate, readOnly: true}
            - {name: run, mountPath: /run/wsmp}
      containers:
        - name: redis
          image: docker.io/library/redis:7
          # Only the sidecar can reach it.
          command: [redis-server, --bind, 127.0.0.1, --save, ""]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      volumes:
        - name: config
          configMap: {name: redis-wsmp}
        - name: keys
          secret: {secretName: wsmp-keys, defaultMode: 0440}
        - name: certificate
          secret: {secretName: redis-certificate, defaultMode: 0440}
        - name: run
          emptyDir: {}
---
# It is headless, so its name stands for each pod that is ready, and callers balance among those.
apiVersion: v1
kind: Service
metadata:
  name: redis
spec:
  clusterIP: None
  selector: {app: redis}
  ports:
    - {name: wsmp, port: 9767, protocol: UDP}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: frontend-wsmp
data:
  wsmp.toml: |
    io = "socket"
    metrics = "0.0.0.0:9768"
    log_format = "json"
    key_file = "/run/secrets/wsmp/keys.toml"
    control_socket = "/run/wsmp/control.sock"

    [certificate]
    chain = "/run/secrets/certificate/tls.crt"
    key = "/run/secrets/certificate/tls.key"
    trust = "/run/secrets/certificate/ca.crt"
    required = true

    [[outbound]]
    tunnel = "127.0.0.1:6379"
    to = ["redis"]
    service = "redis"
    server_identities = ["spiffe://shop.example/redis"]
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: frontend
spec:
  selector:
    matchLabels: {app: frontend}
  template:
    metadata:
      labels: {app: frontend}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 9767
        runAsGroup: 9767
        fsGroup: 9767
        seccompProfile: {type: RuntimeDefault}
      initContainers:
        - name: wsmp
          image: wsmp:0.1.0
          # This makes it a sidecar, which starts before the application and stops after it.
          restartPolicy: Always
          ports:
            - {name: wsmp, containerPort: 9767, protocol: UDP}
            - {name: metrics, containerPort: 9768}
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 1
            failureThreshold: 30
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
          resources:
            requests: {cpu: 500m, memory: 64Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: config, mountPath: /etc/wsmp, readOnly: true}
            - {name: keys, mountPath: /run/secrets/wsmp, readOnly: true}
            - {name: certificate, mountPath: /run/secrets/certificate, readOnly: true}
            - {name: run, mountPath: /run/wsmp}
      containers:
        - name: frontend
          image: docker.io/library/redis:7
          # It counts once a second, in what it takes for a Redis on its own host.
          command: [redis-cli, -r, "-1", -i, "1", incr, visits]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
      volumes:
        - name: config
          configMap: {name: frontend-wsmp}
        - name: keys
          secret: {secretName: wsmp-keys, defaultMode: 0440}
        - name: certificate
          secret: {secretName: frontend-certificate, defaultMode: 0440}
        - name: run
          emptyDir: {}
