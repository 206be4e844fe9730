// Fastify with a hashed key and @fastify/rate-limit, both in memory. Run: node server.mjs PORT
// KEY_DIGEST is the SHA-256 of the one valid key, in hex.
import crypto from "node:crypto";
import rateLimit from "@fastify/rate-limit";
import Fastify from "fastify";

// The one-shot function is faster, but came only with Node 20.12.
const hash = crypto.hash ?? ((name, text) => crypto.createHash(name).update(text).digest("hex"));
const keyIds = new Map([[process.env.KEY_DIGEST, "key_1"]]);
const app = Fastify({ logger: false });

app.decorateRequest("keyId", "");
app.addHook("onRequest", (request, reply, done) => {
  const header = request.headers.authorization ?? "";
  request.keyId = header.startsWith("Bearer ") && keyIds.get(hash("sha256", header.slice(7)));
  if (request.keyId) done();
  else reply.code(401).send();
});
// The plug-in adds its hook to each route, so it runs after the one above.
await app.register(rateLimit, {
  max: 100_000_000,
  timeWindow: 60_000,
  keyGenerator: (request) => request.keyId,
});

// With a schema, Fastify compiles a serializer for the answer.
const response = { 200: { type: "object", properties: { key_id: { type: "string" } } } };
app.get("/", { schema: { response } }, (request, reply) => {
  reply.send({ key_id: request.keyId });
});

await app.listen({ host: "127.0.0.1", port: Number(process.argv[2]) });
