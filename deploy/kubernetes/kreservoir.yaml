# Generated from the chart by `make generate`.
# Set the brokers, topics and name in the ConfigMap, and the image wherever it is named.
# After changing the ConfigMap, run `deploy/job kreservoir check`. If that fails, change it back.
# Otherwise: kubectl rollout restart deployment/kreservoir
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: kreservoir
  labels:
    app.kubernetes.io/instance: kreservoir
    app.kubernetes.io/name: kreservoir
    app.kubernetes.io/version: 0.3.0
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
    app.kubernetes.io/version: 0.3.0
automountServiceAccountToken: false
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: kreservoir
  labels:
    app.kubernetes.io/instance: kreservoir
    app.kubernetes.io/name: kreservoir
    app.kubernetes.io/version: 0.3.0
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
    app.kubernetes.io/version: 0.3.0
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
        app.kubernetes.io/version: 0.3.0
        job: kreservoir
      annotations:
        prometheus.io/port: '9464'
        prometheus.io/scrape: 'true'
    spec:
      restartPolicy: Always
      serviceAccountName: kreservoir
      topologySpreadConstraints:
      - labelSelector:
          matchLabels:
            app.kubernetes.io/instance: kreservoir
            app.kubernetes.io/name: kreservoir
        maxSkew: 1
        topologyKey: kubernetes.io/hostname
        whenUnsatisfiable: ScheduleAnyway
      automountServiceAccountToken: false
      enableServiceLinks: false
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
        image: kreservoir:0.3.0
        imagePullPolicy: IfNotPresent
        args:
        - run
        - --state-dir
        - /var/lib/kreservoir/store
        livenessProbe:
          failureThreshold: 3
          httpGet:
            path: /healthz
            port: metrics
          periodSeconds: 20
          timeoutSeconds: 5
        ports:
        - containerPort: 9464
          name: metrics
        readinessProbe:
          failureThreshold: 3
          httpGet:
            path: /readyz
            port: metrics
          periodSeconds: 5
          timeoutSeconds: 5
        resources:
          limits:
            memory: 640Mi
          requests:
            cpu: 250m
        startupProbe:
          failureThreshold: 60
          httpGet:
            path: /healthz
            port: metrics
          periodSeconds: 2
          timeoutSeconds: 5
        envFrom:
        - configMapRef:
            name: kreservoir
        terminationMessagePolicy: FallbackToLogsOnError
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
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: kreservoir-check
  labels:
    app.kubernetes.io/component: check
    app.kubernetes.io/instance: kreservoir
    app.kubernetes.io/name: kreservoir-job
    app.kubernetes.io/version: 0.3.0
spec:
  suspend: true
  schedule: 0 0 31 2 *
  jobTemplate:
    metadata:
      labels:
        app.kubernetes.io/instance: kreservoir
        app.kubernetes.io/name: kreservoir-job
        app.kubernetes.io/version: 0.3.0
    spec:
      ttlSecondsAfterFinished: 3600
      backoffLimit: 0
      template:
        metadata:
          labels:
            app.kubernetes.io/instance: kreservoir
            app.kubernetes.io/name: kreservoir-job
            app.kubernetes.io/version: 0.3.0
        spec:
          restartPolicy: Never
          serviceAccountName: kreservoir
          automountServiceAccountToken: false
          enableServiceLinks: false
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
            image: kreservoir:0.3.0
            imagePullPolicy: IfNotPresent
            args:
            - check
            - --format
            - table
            resources:
              limits:
                memory: 640Mi
              requests:
                cpu: 250m
            envFrom:
            - configMapRef:
                name: kreservoir
            terminationMessagePolicy: FallbackToLogsOnError
            securityContext:
              allowPrivilegeEscalation: false
              capabilities:
                drop:
                - ALL
              readOnlyRootFilesystem: true
            volumeMounts:
            - name: tmp
              mountPath: /tmp
          volumes:
          - name: tmp
            emptyDir: {}
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: kreservoir-forget
  labels:
    app.kubernetes.io/component: forget
    app.kubernetes.io/instance: kreservoir
    app.kubernetes.io/name: kreservoir-job
    app.kubernetes.io/version: 0.3.0
spec:
  suspend: true
  schedule: 0 0 31 2 *
  jobTemplate:
    metadata:
      labels:
        app.kubernetes.io/instance: kreservoir
        app.kubernetes.io/name: kreservoir-job
        app.kubernetes.io/version: 0.3.0
    spec:
      ttlSecondsAfterFinished: 3600
      backoffLimit: 0
      template:
        metadata:
          labels:
            app.kubernetes.io/instance: kreservoir
            app.kubernetes.io/name: kreservoir-job
            app.kubernetes.io/version: 0.3.0
        spec:
          restartPolicy: Never
          serviceAccountName: kreservoir
          automountServiceAccountToken: false
          enableServiceLinks: false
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
            image: kreservoir:0.3.0
            imagePullPolicy: IfNotPresent
            args:
            - forget
            - --list
            resources:
              limits:
                memory: 640Mi
              requests:
                cpu: 250m
            envFrom:
            - configMapRef:
                name: kreservoir
            terminationMessagePolicy: FallbackToLogsOnError
            securityContext:
              allowPrivilegeEscalation: false
              capabilities:
                drop:
                - ALL
              readOnlyRootFilesystem: true
            volumeMounts:
            - name: tmp
              mountPath: /tmp
          volumes:
          - name: tmp
            emptyDir: {}
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: kreservoir-reset
  labels:
    app.kubernetes.io/component: reset
    app.kubernetes.io/instance: kreservoir
    app.kubernetes.io/name: kreservoir-job
    app.kubernetes.io/version: 0.3.0
spec:
  suspend: true
  schedule: 0 0 31 2 *
  jobTemplate:
    metadata:
      labels:
        app.kubernetes.io/instance: kreservoir
        app.kubernetes.io/name: kreservoir-job
        app.kubernetes.io/version: 0.3.0
    spec:
      ttlSecondsAfterFinished: 3600
      backoffLimit: 0
      template:
        metadata:
          labels:
            app.kubernetes.io/instance: kreservoir
            app.kubernetes.io/name: kreservoir-job
            app.kubernetes.io/version: 0.3.0
        spec:
          restartPolicy: Never
          serviceAccountName: kreservoir
          automountServiceAccountToken: false
          enableServiceLinks: false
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
            image: kreservoir:0.3.0
            imagePullPolicy: IfNotPresent
            args:
            - reset
            - --yes
            resources:
              limits:
                memory: 640Mi
              requests:
                cpu: 250m
            envFrom:
            - configMapRef:
                name: kreservoir
            terminationMessagePolicy: FallbackToLogsOnError
            securityContext:
              allowPrivilegeEscalation: false
              capabilities:
                drop:
                - ALL
              readOnlyRootFilesystem: true
            volumeMounts:
            - name: tmp
              mountPath: /tmp
          volumes:
          - name: tmp
            emptyDir: {}
---
apiVersion: batch/v1
kind: CronJob
metadata:
  name: kreservoir-verify
  labels:
    app.kubernetes.io/component: verify
    app.kubernetes.io/instance: kreservoir
    app.kubernetes.io/name: kreservoir-job
    app.kubernetes.io/version: 0.3.0
spec:
  suspend: true
  schedule: 0 0 31 2 *
  jobTemplate:
    metadata:
      labels:
        app.kubernetes.io/instance: kreservoir
        app.kubernetes.io/name: kreservoir-job
        app.kubernetes.io/version: 0.3.0
    spec:
      ttlSecondsAfterFinished: 3600
      backoffLimit: 0
      template:
        metadata:
          labels:
            app.kubernetes.io/instance: kreservoir
            app.kubernetes.io/name: kreservoir-job
            app.kubernetes.io/version: 0.3.0
        spec:
          restartPolicy: Never
          serviceAccountName: kreservoir
          automountServiceAccountToken: false
          enableServiceLinks: false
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
            image: kreservoir:0.3.0
            imagePullPolicy: IfNotPresent
            args:
            - verify
            - --format
            - table
            resources:
              limits:
                memory: 640Mi
              requests:
                cpu: 250m
            envFrom:
            - configMapRef:
                name: kreservoir
            terminationMessagePolicy: FallbackToLogsOnError
            securityContext:
              allowPrivilegeEscalation: false
              capabilities:
                drop:
                - ALL
              readOnlyRootFilesystem: true
            volumeMounts:
            - name: tmp
              mountPath: /tmp
          volumes:
          - name: tmp
            emptyDir: {}
