# A wsmp node on XDP on every host, in front of that host's own pods of a service.
# docs/operate/kubernetes.md has the steps.
apiVersion: v1
kind: ConfigMap
metadata:
  name: gateway-wsmp
data:
  wsmp.toml: |
    io = "xdp"
    interface = "eth1"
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
    tunnel = "cache:6379"
    allow = ["spiffe://shop.example/frontend"]
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: gateway
spec:
  selector:
    matchLabels: {app: gateway}
  template:
    metadata:
      labels: {app: gateway}
    spec:
      automountServiceAccountToken: false
      # XDP attaches to the host's own interface.
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      securityContext:
        # Kubernetes gives capabilities only to root.
        runAsUser: 0
        runAsGroup: 0
      containers:
        - name: wsmp
          image: wsmp:0.1.0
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
            requests: {cpu: "1", memory: 256Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
              add: [NET_ADMIN, NET_RAW, BPF, PERFMON, IPC_LOCK]
          volumeMounts:
            - {name: config, mountPath: /etc/wsmp, readOnly: true}
            - {name: keys, mountPath: /run/secrets/wsmp, readOnly: true}
            - {name: certificate, mountPath: /run/secrets/certificate, readOnly: true}
            - {name: run, mountPath: /run/wsmp}
      volumes:
        - name: config
          configMap: {name: gateway-wsmp}
        - name: keys
          secret: {secretName: wsmp-keys, defaultMode: 0400}
        - name: certificate
          secret: {secretName: redis-certificate, defaultMode: 0400}
        - name: run
          emptyDir: {}
---
# It is headless, so its name stands for each pod that is ready, and callers balance among those.
apiVersion: v1
kind: Service
metadata:
  name: gateway
spec:
  clusterIP: None
  selector: {app: gateway}
  ports:
    - {name: wsmp, port: 9767, protocol: UDP}
---
# The application. A NetworkPolicy should keep other pods from calling it directly.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: cache
spec:
  selector:
    matchLabels: {app: cache}
  template:
    metadata:
      labels: {app: cache}
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 9767
        runAsGroup: 9767
      containers:
        - name: redis
          image: docker.io/library/redis:7
          command: [redis-server, --protected-mode, "no", --save, ""]
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
---
apiVersion: v1
kind: Service
metadata:
  name: cache
spec:
  # A connection from a host goes to the pod on that host.
  internalTrafficPolicy: Local
  selector: {app: cache}
  ports:
    - {name: redis, port: 6379}
