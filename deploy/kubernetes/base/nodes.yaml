# One node, with its vLLM server, on each GPU host of the cell.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: node
spec:
  selector:
    matchLabels: { app.kubernetes.io/component: node }
  template:
    metadata:
      labels: { app.kubernetes.io/component: node }
    spec:
      runtimeClassName: nvidia
      nodeSelector: { nvidia.com/gpu.present: "true" }
      tolerations:
        - { key: nvidia.com/gpu, operator: Exists, effect: NoSchedule }
      automountServiceAccountToken: false
      enableServiceLinks: false
      terminationGracePeriodSeconds: 120
      initContainers:
        # A sidecar: it starts before the node, and stops only once the node has drained.
        - name: vllm
          restartPolicy: Always
          image: vllm/vllm-openai:v0.32.0
          command: [vllm, serve, $(MODEL)]
          args: [--host=127.0.0.1, --port=8100, --enable-prompt-tokens-details, --disable-uvicorn-access-log]
          envFrom:
            - configMapRef: { name: settings }
          env:
            - { name: VLLM_NO_USAGE_STATS, value: "1" }
            - name: HF_TOKEN
              valueFrom:
                secretKeyRef: { name: tpmppo, key: hf-token, optional: true }
          # vLLM listens on loopback, out of the reach of an httpGet probe.
          startupProbe:
            exec:
              command: [python3, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8100/health')"]
            timeoutSeconds: 10
            failureThreshold: 180 # 30 minutes: the first start downloads the model
          livenessProbe:
            exec:
              command: [python3, /probes/vllm_liveness.py, "http://127.0.0.1:8100", "60"]
            periodSeconds: 30
            timeoutSeconds: 90
            failureThreshold: 2
          resources:
            limits: { nvidia.com/gpu: 1 }
          volumeMounts:
            - { name: models, mountPath: /root/.cache/huggingface }
            - { name: shm, mountPath: /dev/shm }
            - { name: probes, mountPath: /probes }
      containers:
        - name: node
          image: tpmppo
          args: [node, --engine=vllm, "--engine-url=http://127.0.0.1:8100"]
          envFrom:
            - configMapRef: { name: settings }
          env:
            - { name: TPMPPO_DRAIN_TIMEOUT_S, value: "110" } # 10 s under the grace period
            - { name: TPMPPO_CONTROLLER_URL, value: "http://controller:8000" }
            - name: TPMPPO_NAME
              valueFrom:
                fieldRef: { fieldPath: spec.nodeName }
            - name: HOST_IP
              valueFrom:
                fieldRef: { fieldPath: status.hostIP }
            # Users send their prompts straight to the node, from outside the cluster.
            - { name: TPMPPO_URL, value: "http://$(HOST_IP):8001" }
            - name: TPMPPO_SECRET
              valueFrom:
                secretKeyRef: { name: tpmppo, key: secret }
          ports:
            - { name: http, containerPort: 8000, hostPort: 8001 }
          readinessProbe:
            httpGet: { path: /readyz, port: http }
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            initialDelaySeconds: 20
            timeoutSeconds: 5
          resources:
            requests: { cpu: 250m, memory: 256Mi }
            limits: { memory: 1Gi }
          securityContext:
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: { drop: [ALL] }
      volumes:
        - name: models
          hostPath: { path: /var/cache/tpmppo/models, type: DirectoryOrCreate }
        - name: shm
          emptyDir: { medium: Memory, sizeLimit: 2Gi }
        - name: probes
          configMap: { name: probes }
