apiVersion: apps/v1
kind: Deployment
metadata:
  name: controller
spec:
  # A cell has one controller: a second would hand out the same nodes.
  replicas: 1
  strategy: { type: Recreate }
  selector:
    matchLabels: { app.kubernetes.io/component: controller }
  template:
    metadata:
      labels: { app.kubernetes.io/component: controller }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      # To use it, add TPMPPO_CONFIG=/etc/tpmppo/tpmppo.toml to the settings.
      volumes:
        - name: config
          configMap: { name: tpmppo-config, optional: true }
      containers:
        - name: controller
          image: tpmppo
          args: [controller]
          envFrom:
            - configMapRef: { name: settings }
          env:
            - { name: TPMPPO_DRAIN_TIMEOUT_S, value: "50" } # 10 s under the grace period
            - name: TPMPPO_SECRET
              valueFrom:
                secretKeyRef: { name: tpmppo, key: secret }
            - name: TPMPPO_API_KEY
              valueFrom:
                secretKeyRef: { name: tpmppo, key: api-key, optional: true }
          volumeMounts:
            - { name: config, mountPath: /etc/tpmppo, readOnly: true } # A subPath would never be updated.
          ports:
            - { name: http, containerPort: 8000 }
          # Not /readyz: that waits for a node, and nodes register through the Service, which waits for this.
          readinessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 2
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            initialDelaySeconds: 20
            timeoutSeconds: 5
          resources:
            requests: { cpu: 500m, memory: 256Mi }
            limits: { memory: 1Gi }
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
---
apiVersion: v1
kind: Service
metadata:
  name: controller
spec:
  type: NodePort
  # A draining controller still needs its nodes' reports.
  publishNotReadyAddresses: true
  selector: { app.kubernetes.io/component: controller }
  ports:
    - { name: http, port: 8000, targetPort: http }
