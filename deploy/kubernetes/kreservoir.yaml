# Generated from the chart by `make generate`.
# Set the brokers, topics and name in the ConfigMap, and the image in the Deployment.
# After changing the ConfigMap: kubectl rollout restart deployment/kreservoir
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: kreservoir
  labels:
    app.kubernetes.io/instance: kreservoir
    app.kubernetes.io/name: kreservoir
    app.kubernetes.io/version: 0.1.0
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: kreservoir
      app.kubernetes.io/instance: kreservoir
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: kreservoir
  labels:
    app.kubernetes.io/instance: kreservoir
    app.kubernetes.io/name: kreservoir
    app.kubernetes.io/version: 0.1.0
automountServiceAccountToken: false
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: kreservoir
  labels:
    app.kubernetes.io/instance: kreservoir
    app.kubernetes.io/name: kreservoir
    app.kubernetes.io/version: 0.1.0
data:
  KRESERVOIR_BOOTSTRAP_SERVER: kafka:9092
  KRESERVOIR_LISTEN: 0.0.0.0:9464
  KRESERVOIR_MEMORY: 512MiB
  KRESERVOIR_NAME: orders-sampler
  KRESERVOIR_TOPIC: '["orders"]'
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: kreservoir
  labels:
    app.kubernetes.io/instance: kreservoir
    app.kubernetes.io/name: kreservoir
    app.kubernetes.io/version: 0.1.0
spec:
  replicas: 1
  minReadySeconds: 15
  progressDeadlineSeconds: 1800
  strategy:
    type: RollingUpdate
    rollingUpdate:
      maxSurge: 1
      maxUnavailable: 0
  selector:
    matchLabels:
      app.kubernetes.io/name: kreservoir
      app.kubernetes.io/instance: kreservoir
  template:
    metadata:
      labels:
        app.kubernetes.io/instance: kreservoir
        app.kubernetes.io/name: kreservoir
        app.kubernetes.io/version: 0.1.0
    spec:
      serviceAccountName: kreservoir
      automountServiceAccountToken: false
      enableServiceLinks: false
      restartPolicy: Always
      terminationGracePeriodSeconds: 60
      securityContext:
        fsGroup: 10001
        runAsGroup: 10001
        runAsNonRoot: true
        runAsUser: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
      - name: kreservoir
        image: kreservoir:0.1.0
        imagePullPolicy: IfNotPresent
        args:
        - run
        - --state-dir
        - /var/lib/kreservoir/store
        envFrom:
        - configMapRef:
            name: kreservoir
        ports:
        - name: metrics
          containerPort: 9464
        livenessProbe:
          httpGet:
            path: /healthz
            port: metrics
          failureThreshold: 3
          periodSeconds: 20
          timeoutSeconds: 5
        readinessProbe:
          httpGet:
            path: /readyz
            port: metrics
          failureThreshold: 3
          periodSeconds: 5
          timeoutSeconds: 5
        startupProbe:
          httpGet:
            path: /healthz
            port: metrics
          failureThreshold: 60
          periodSeconds: 2
          timeoutSeconds: 5
        terminationMessagePolicy: FallbackToLogsOnError
        resources:
          limits:
            memory: 640Mi
          requests:
            cpu: 250m
        securityContext:
          allowPrivilegeEscalation: false
          capabilities:
            drop:
            - ALL
          readOnlyRootFilesystem: true
        volumeMounts:
        - name: store
          mountPath: /var/lib/kreservoir
        - name: tmp
          mountPath: /tmp
      volumes:
      - name: store
        emptyDir:
          sizeLimit: 10Gi
      - name: tmp
        emptyDir: {}
      topologySpreadConstraints:
      - maxSkew: 1
        topologyKey: kubernetes.io/hostname
        whenUnsatisfiable: ScheduleAnyway
        labelSelector:
          matchLabels:
            app.kubernetes.io/name: kreservoir
            app.kubernetes.io/instance: kreservoir
