# Guards the Service "api" on port 9000 with the Service "nimbus" on port 8001, both in the namespace
# "default". Start Nimbus with --fast-host 0.0.0.0, and with the addresses of the controller's pods
# as --trusted-proxy. Then put in your host name, and:
#   kubectl apply -f examples/ingress-nginx.yaml
#
# The snippets need these lines in the controller's ConfigMap:
#   allow-snippet-annotations: "true"
#   annotations-risk-level: Critical
# Without them, an API that accepts h2c is not guarded. docs/proxy.md says what else you lose.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: api
  annotations:
    # Do not add auth-cache-key: a cached verdict outlives a revocation, and skips the rate limit.
    nginx.ingress.kubernetes.io/auth-url: http://nimbus.default.svc.cluster.local:8001/api/v1/auth/verify/original/
    # With a method given, the controller sets X-Original-URI too, in place of the client's.
    nginx.ingress.kubernetes.io/auth-method: GET
    # These replace what the client sent.
    nginx.ingress.kubernetes.io/auth-response-headers: X-Auth-Type,X-Auth-Subject,X-Auth-Workspace-Id,X-Auth-Scopes
    nginx.ingress.kubernetes.io/configuration-snippet: |
      # The controller passes on any Upgrade header. After an upgrade to h2c, further requests
      # would get no verdict.
      if ($http_upgrade !~* "^(websocket)?$") { set $http_upgrade ""; }

      # Nimbus answers a preflight at any path, and the Ingress below leads there.
      set $preflight "$request_method:$http_access_control_request_method:$http_origin";
      if ($preflight ~ "^OPTIONS:[^:]+:.") { rewrite ^ /api/v1/auth/ last; }

      auth_request_set $nimbus_status $upstream_status;
      auth_request_set $nimbus_problem $upstream_http_x_auth_problem;
      auth_request_set $nimbus_challenge $upstream_http_www_authenticate;
      auth_request_set $nimbus_retry_after $upstream_http_retry_after;
      auth_request_set $nimbus_limit $upstream_http_x_ratelimit_limit;
      auth_request_set $nimbus_remaining $upstream_http_x_ratelimit_remaining;
      auth_request_set $nimbus_reset $upstream_http_x_ratelimit_reset;
      auth_request_set $nimbus_origin $upstream_http_access_control_allow_origin;
      auth_request_set $nimbus_exposed $upstream_http_access_control_expose_headers;
      # nginx drops a refusal's body, and turns all but 401 and 403 into 500.
      error_page 401 403 500 = @nimbus_refused;
      # An internal redirect would ask Nimbus again, and be charged again.
      proxy_ignore_headers X-Accel-Redirect;

      # An empty value removes the client's header.
      proxy_set_header X-Forwarded-Method "";
      proxy_set_header X-Forwarded-Uri "";
      proxy_set_header X-Forwarded-Prefix "";
      proxy_set_header X-Original-Method "";
      proxy_set_header X-Original-URL "";
      proxy_set_header X-Original-URI "";
      proxy_set_header X-Rewrite-URL "";
      proxy_set_header Forwarded "";

      # Browsers refuse an answer that allows an origin twice.
      proxy_hide_header Access-Control-Allow-Origin;
      add_header Access-Control-Allow-Origin $nimbus_origin always;
      add_header Access-Control-Expose-Headers $nimbus_exposed always;
      add_header Vary Origin always;
      add_header X-RateLimit-Limit $nimbus_limit always;
      add_header X-RateLimit-Remaining $nimbus_remaining always;
      add_header X-RateLimit-Reset $nimbus_reset always;
    nginx.ingress.kubernetes.io/server-snippet: |
      location @nimbus_refused {
        types {}
        default_type application/problem+json;
        add_header Access-Control-Allow-Origin $nimbus_origin always;
        add_header Access-Control-Expose-Headers $nimbus_exposed always;
        add_header Vary Origin always;
        add_header X-RateLimit-Limit $nimbus_limit always;
        add_header X-RateLimit-Remaining $nimbus_remaining always;
        add_header X-RateLimit-Reset $nimbus_reset always;
        add_header Retry-After $nimbus_retry_after always;
        add_header WWW-Authenticate $nimbus_challenge always;
        if ($nimbus_problem = "") {
          return 503 '{"type":"about:blank","title":"Service Unavailable","status":503,"code":"unavailable","detail":"No verdict could be had. Retry shortly."}';
        }
        if ($nimbus_status = 400) { return 400 $nimbus_problem; }
        if ($nimbus_status = 401) {
          set $nimbus_challenge "";  # nginx has passed this one on by itself
          return 401 $nimbus_problem;
        }
        if ($nimbus_status = 403) { return 403 $nimbus_problem; }
        if ($nimbus_status = 429) { return 429 $nimbus_problem; }
        return 503 $nimbus_problem;
      }
spec:
  ingressClassName: nginx
  rules:
    - host: api.example.com
      http:
        paths:
          - path: /
            pathType: Prefix
            backend:
              service: {name: api, port: {number: 9000}}
---
# Nimbus's own routes. The operator API stays private.
apiVersion: networking.k8s.io/v1
kind: Ingress
metadata:
  name: nimbus
  annotations:
    nginx.ingress.kubernetes.io/use-regex: "true"
    nginx.ingress.kubernetes.io/configuration-snippet: |
      # An upgraded connection could reach every route of Nimbus.
      set $http_upgrade "";
spec:
  ingressClassName: nginx
  rules:
    - host: api.example.com
      http:
        paths:
          - path: /(\.well-known/(jwks\.json|oauth-authorization-server)|console(/|$)|oauth/|api/v1/(auth/|workspaces(/[^/]+)?/?$|(workspaces/[^/]+/)?(api-keys|audit-log|events|invitations|members|sso|webhooks)(/|$)))
            pathType: ImplementationSpecific
            backend:
              service: {name: nimbus, port: {number: 8001}}
