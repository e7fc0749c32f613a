# One cell. An overlay such as ../cell-a gives it a namespace, an image and its hosts.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [controller.yaml, nodes.yaml]
labels:
  - pairs: { app.kubernetes.io/name: tpmppo }
    includeSelectors: true
configMapGenerator:
  - name: settings
    literals:
      - TPMPPO_SCENARIO=paper
      - MODEL=TinyLlama/TinyLlama-1.1B-Chat-v1.0
  - name: probes
    files: [vllm_liveness.py]
