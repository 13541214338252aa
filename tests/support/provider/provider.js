// A real OpenID Connect provider on loopback: node provider.js REDIRECT_URI CLIENT_SECRET
// It prints its issuer. Anyone can sign on by typing a subject, and POST /fault?name=X makes it
// misbehave in that way until the next such request.
import { generateKeyPairSync, sign } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import Provider from "oidc-provider";

const [redirectUri, secret] = process.argv.slice(2);
const newKey = () => generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey;
const [key, strangersKey] = [newKey(), newKey()];
const server = createServer().listen(0, "127.0.0.1");
await once(server, "listening");
// To a browser, localhost is another site than 127.0.0.1, as a real provider would be.
const issuer = `http://localhost:${server.address().port}`;

const provider = new Provider(issuer, {
  clients: [{ client_id: "equipoise", client_secret: secret, redirect_uris: [redirectUri] }],
  jwks: { keys: [key.export({ format: "jwk" })] },
  cookies: { keys: [secret] },
  pkce: { required: () => true },
  features: { devInteractions: { enabled: false } },
  findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub }) }),
  // A hospital's own application is not asked for consent.
  async loadExistingGrant({ oidc }) {
    const grant = new provider.Grant({ clientId: "equipoise", accountId: oidc.session.accountId });
    grant.addOIDCScope("openid");
    await grant.save();
    return grant;
  },
});

let fault = "";
const hourAgo = () => Math.floor(Date.now() / 1000) - 3600;
const WRONG_REQUESTS = { state: "another", nonce: "another", code_challenge: "A".repeat(43) };
const WRONG_CLAIMS = {
  audience: () => ({ aud: "another-application", azp: "equipoise" }),
  issuer: () => ({ iss: "http://localhost" }),
  expired: () => ({ iat: hourAgo() - 60, exp: hourAgo() }),
  stale: () => ({ auth_time: hourAgo() }),
  signature: () => ({}),
  unsigned: () => ({}),
};
const encoded = (value) => Buffer.from(JSON.stringify(value)).toString("base64url");

function spoiled(token) {
  const [header, claims] = token.split(".");
  const changed = { ...JSON.parse(Buffer.from(claims, "base64url")), ...WRONG_CLAIMS[fault]() };
  if (fault === "unsigned") return `${encoded({ alg: "none" })}.${encoded(changed)}.`;
  const signed = `${header}.${encoded(changed)}`;
  const signature = sign("sha256", Buffer.from(signed), fault === "signature" ? strangersKey : key);
  return `${signed}.${signature.toString("base64url")}`;
}

provider.use(async (context, next) => {
  if (context.path === "/fault") {
    fault = context.query.name;
    context.status = 204;
  } else if (context.path === "/favicon.ico") {
    context.status = 204;
  } else if (fault === "down") {
    context.status = 503;
  } else if (!context.path.startsWith("/interaction/")) {
    if (context.path === "/auth" && fault in WRONG_REQUESTS) {
      context.query = { ...context.query, [fault]: WRONG_REQUESTS[fault] };
    }
    await next();
    if (context.body?.id_token && fault in WRONG_CLAIMS) {
      context.body.id_token = spoiled(context.body.id_token);
    }
  } else if (context.method === "GET") {
    context.body = `<!doctype html><title>Provider</title><form method="post">
      <label>Subject <input name="subject"></label> <button>Sign on</button></form>`;
  } else {
    const accountId = new URLSearchParams(await text(context.req)).get("subject");
    const result = accountId ? { login: { accountId } } : { error: "access_denied" };
    context.status = 303;
    context.redirect(await provider.interactionResult(context.req, context.res, result));
  }
});

server.on("request", provider.callback());
console.log(`issuer ${issuer}`);
// It ends with the test that started it, even if that is killed.
process.stdin.on("end", () => process.exit()).resume();
