# Three independent daemons, among which clients spread their keys. See examples/guides/containers.md.
# Create the Secret ducky-users first, as that page shows. It is not here, so that no password is a published one.
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: ducky
data:
  # A change reaches the running daemons, which apply it or log that it needs a restart.
  settings: |
    # The container's memory limit, its volume and its grace period follow from this.
    # The guide says in which order to change them.
    DUCKY_MEMORY=1G
    # A delete fails while its daemon is away, and the state file then brings the old value back. So a daemon that has
    # been away for longer than a save and a quick restart take starts empty.
    DUCKY_STATE_MAX_AGE=60
    # These must cover the clients' pods, Prometheus, and the nodes, from which the probes come.
    DUCKY_ALLOW=10.0.0.0/8,172.16.0.0/12,192.168.0.0/16,100.64.0.0/10,169.254.0.0/16,fc00::/7,fe80::/10
    RUST_LOG=info
---
apiVersion: v1
kind: Service
metadata:
  name: ducky
  labels:
    app.kubernetes.io/name: ducky
spec:
  # Each pod gets a name, such as ducky-0.ducky. One address for all three would send a key to any of them.
  clusterIP: None
  # A pod keeps its name while it loads its state, so that a client that starts meanwhile can resolve its whole list.
  publishNotReadyAddresses: true
  selector:
    app.kubernetes.io/name: ducky
  ports:
    - {name: ducky, port: 20017, protocol: UDP}
    - {name: memcached, port: 11211}
    - {name: metrics, port: 9150}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: ducky
spec:
  # While nodes are drained, only one daemon's keys are away at a time.
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: ducky
---
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: ducky
spec:
  serviceName: ducky
  replicas: 3
  # No daemon needs another to start. An update still replaces one at a time.
  podManagementPolicy: Parallel
  # Cluster DNS may give a pod's old address for 30 seconds. An update waits that out before it stops the next pod.
  # Kubernetes 1.34 obeys this, but older releases may ignore it when the policy is Parallel.
  minReadySeconds: 35
  selector:
    matchLabels:
      app.kubernetes.io/name: ducky
  template:
    metadata:
      labels:
        app.kubernetes.io/name: ducky
    spec:
      # Saving 1 GiB takes about 6 seconds on a fast disk. This is twice what it takes at 20 MiB a second.
      terminationGracePeriodSeconds: 120
      # A Service whose name starts with "ducky" would otherwise add DUCKY_* variables.
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 20017
        runAsGroup: 20017
        # This group may write the volume and read the passwords.
        fsGroup: 20017
        # Otherwise each mount would let the group read the state file.
        fsGroupChangePolicy: OnRootMismatch
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: ducky
      containers:
        - name: ducky
          # Name the image as you have pushed it.
          image: ducky:0.4.0
          # With IPv6, write [::] in place of each 0.0.0.0.
          args:
            - --listen=0.0.0.0:20017
            - --memcached=0.0.0.0:11211
            - --metrics=0.0.0.0:9150
            - --config=/etc/ducky/config/settings
            - --state=/var/lib/ducky
          env:
            # As a variable, it also logs in the subcommands that `kubectl exec` runs.
            - {name: DUCKY_AUTH_FILE, value: /etc/ducky/secret/users}
          ports:
            - {name: ducky, containerPort: 20017, protocol: UDP}
            - {name: memcached, containerPort: 11211}
            - {name: metrics, containerPort: 9150}
          resources:
            # DUCKY_MEMORY and the 188 MiB of the memory bound, and the rest for the kernel's socket buffers.
            requests: {memory: 1344Mi, cpu: 500m}
            # A CPU limit would pause the daemon in the middle of requests.
            limits: {memory: 1344Mi}
          # /healthz fails while the state loads. The other probes begin once this one has passed.
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 150
          readinessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 5
            timeoutSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 10
            timeoutSeconds: 2
            failureThreshold: 6
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          # Whole directories are mounted, since a file that is mounted with subPath is never updated.
          volumeMounts:
            - {name: config, mountPath: /etc/ducky/config, readOnly: true}
            - {name: secret, mountPath: /etc/ducky/secret, readOnly: true}
            - {name: state, mountPath: /var/lib/ducky}
      volumes:
        - name: config
          configMap: {name: ducky}
        - name: secret
          # The mode is 0440, in the decimal that every YAML parser reads alike.
          secret: {secretName: ducky-users, defaultMode: 288}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            # The state file is about as large as DUCKY_MEMORY.
            storage: 2Gi
