"use strict";

const part = (id) => document.getElementById(id);
const data = JSON.parse(part("data").textContent);
const utf8 = (text) => new TextEncoder().encode(text);
const fromBase64 = (text) => Uint8Array.from(atob(text), (each) => each.charCodeAt(0));
const placeOf = (secret) => btoa(String.fromCharCode(...secret.slice(0, 12)));
const plain = (text) => text.normalize("NFKC").toLowerCase().replace(/[^\p{L}\p{N}]/gu, "");

async function keyFrom(passphrase) {
  const typed = await crypto.subtle.importKey("raw", utf8(plain(passphrase)), "PBKDF2", false, ["deriveBits"]);
  const how = { name: "PBKDF2", hash: "SHA-256", salt: fromBase64(data.salt), iterations: data.iterations };
  const bits = await crypto.subtle.deriveBits(how, typed, 256);
  return crypto.subtle.importKey("raw", bits, { name: "HMAC", hash: "SHA-512" }, false, ["sign"]);
}

async function secretFor(key, text) {
  return new Uint8Array(await crypto.subtle.sign("HMAC", key, utf8(text)));
}

// Several, if sites have used the same id.
async function entriesCalled(key, name) {
  const found = [];
  for (;;) {
    const secret = await secretFor(key, `${found.length} ${plain(name)}`);
    const sealed = data.entries[placeOf(secret)];
    if (!sealed) return found;
    const own = await crypto.subtle.importKey("raw", secret.slice(32), "AES-GCM", false, ["decrypt"]);
    const content = await crypto.subtle.decrypt({ name: "AES-GCM", iv: new Uint8Array(12) }, own, fromBase64(sealed));
    found.push(JSON.parse(new TextDecoder().decode(content)));
  }
}

function subjectOf(entry) {
  return entry.kit ? `kit ${entry.kit.trim()}` : `patient ${entry.patient} at ${entry.site} (code ${entry.code})`;
}

function clear() {
  for (const id of ["message", "matches", "subject", "arm", "taken"]) part(id).replaceChildren();
  part("opened").hidden = true;
}

function show(entry) {
  clear();
  const armOf = (number) => data.arms[Number(number)];
  part("subject").textContent = `The arm of ${subjectOf(entry)}`;
  part("arm").textContent = armOf(entry.arm);
  const others = (entry.kits ?? []).filter(([, arm]) => arm !== entry.arm);
  part("taken").textContent = others.map(([code, arm]) => `They were handed kit ${code.trim()}, which holds ${armOf(arm)}.`).join(" ");
  const line = document.createElement("li");
  const time = new Date().toISOString().slice(0, 16).replace("T", " ");
  line.textContent = `File ${data.file}: ${subjectOf(entry)}, opened by ${part("who").value} at ${time} UTC. Reason: ${part("why").value}`;
  part("breaks").append(line);
  part("form").reset(); // The next one needs the passphrase again.
  part("opened").hidden = part("record").hidden = false;
  part("opened").focus();
}

async function find() {
  const key = await keyFrom(part("passphrase").value);
  if (placeOf(await secretFor(key, "check")) !== data.check) return "That is not this file's passphrase.";
  const buttons = (await entriesCalled(key, part("code").value)).map((entry) => {
    const button = document.createElement("button");
    button.textContent = `Show the arm of ${subjectOf(entry)}`;
    button.addEventListener("click", () => show(entry));
    return button;
  });
  part("matches").replaceChildren(...buttons);
  return buttons.length ? "" : "Nothing in this file has that code or id. Check each character. For a patient who joined after the file was made, try the code on their kit.";
}

part("form").addEventListener("submit", async (event) => {
  event.preventDefault();
  clear();
  part("message").textContent = await find().catch(() => "The file is damaged, or this browser cannot open it. Try another copy, or another browser.");
});
part("hide").addEventListener("click", clear);
