# Set the image and REDIS_URL, and then:  kubectl apply -f kubernetes.yaml
apiVersion: v1
kind: Namespace
metadata: { name: weir }
---
apiVersion: v1
kind: ConfigMap
metadata: { name: weir, namespace: weir }
data:
  rules.toml: |
    [[rule]]
    name = "client"
    quota = "10/s burst 20"
    key = "ip"
  shop.yaml: |
    domain: shop
    descriptors:
      - key: masked_remote_address
        rate_limit: { unit: minute, requests_per_unit: 600 }
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: weir, namespace: weir }
spec:
  # Keep --replicas below the same.
  replicas: 2
  selector: { matchLabels: { app: weir } }
  strategy: { rollingUpdate: { maxUnavailable: 0 } }
  template:
    metadata:
      labels: { app: weir }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "9090" }
    spec:
      automountServiceAccountToken: false
      # A Service named redis would otherwise set variables that begin with REDIS_.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65534
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: weir
          image: weir
          imagePullPolicy: IfNotPresent
          command: [/bin/weir, serve, --rules, /etc/weir/rules.toml, --envoy, /etc/weir/shop.yaml, --replicas, "2", --redis-timeout, 250ms, --drain, 5s, --admin, "8082"]
          env:
            - { name: REDIS_URL, value: "redis:6379" }
            - { name: USE_PROMETHEUS, value: "true" }
          ports:
            - { name: http, containerPort: 8080 }
            - { name: grpc, containerPort: 8081 }
            - { name: metrics, containerPort: 9090 }
          readinessProbe: { httpGet: { path: /healthcheck, port: http }, periodSeconds: 2 }
          livenessProbe: { httpGet: { path: /healthcheck, port: http }, periodSeconds: 10 }
          resources:
            requests: { cpu: 250m, memory: 128Mi }
            limits: { memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          # With subPath, a change would never reach the pod.
          volumeMounts: [{ name: limits, mountPath: /etc/weir, readOnly: true }]
      volumes: [{ name: limits, configMap: { name: weir } }]
---
apiVersion: v1
kind: Service
metadata: { name: weir, namespace: weir }
spec:
  selector: { app: weir }
  ports:
    - { name: http, port: 8080, targetPort: http }
    - { name: grpc, port: 8081, targetPort: grpc, appProtocol: grpc }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: { name: weir, namespace: weir }
spec:
  maxUnavailable: 1
  selector: { matchLabels: { app: weir } }
---
# Label your proxy's namespace, or it cannot ask, and lets every request pass:
#   kubectl label namespace NAME weir-client=true
# The admin page is on the pod's loopback:  kubectl -n weir port-forward deploy/weir 8082
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: { name: weir, namespace: weir }
spec:
  podSelector: { matchLabels: { app: weir } }
  ingress:
    - from: [{ namespaceSelector: { matchLabels: { weir-client: "true" } } }]
      ports: [{ port: http }, { port: grpc }]
    - ports: [{ port: metrics }]
