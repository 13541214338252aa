// Conveniences only: every page works without this file.
"use strict";

// data-when="name" data-is="a b" shows an element only while that field has one of those values.
function reveal() {
  for (const element of document.querySelectorAll("[data-when]")) {
    const field = element.closest("form").elements.namedItem(element.dataset.when);
    element.hidden = !element.dataset.is.split(" ").includes(field.value);
  }
}
document.addEventListener("change", reveal);
reveal();

// A second click on a form that is on its way is dropped. The server would ignore it too.
document.addEventListener("submit", (event) => {
  const form = event.target;
  if (form.method !== "post") return;
  if (form.hasAttribute("aria-busy")) event.preventDefault();
  form.setAttribute("aria-busy", "true");
  setTimeout(() => form.removeAttribute("aria-busy"), 20000);
});
window.addEventListener("pageshow", () => {
  for (const form of document.forms) form.removeAttribute("aria-busy");
  reveal();
});

// Someone who is typing a long form is not idle, so their session is kept open.
let lastHeard = Date.now();
document.addEventListener("input", () => {
  if (Date.now() - lastHeard < 120000 || !document.querySelector('a[href="/account"]')) return;
  lastHeard = Date.now();
  fetch("/account").catch(() => null);
});

for (const button of document.querySelectorAll("[data-print]")) {
  button.hidden = false;
  button.addEventListener("click", () => window.print());
}

for (const button of document.querySelectorAll("[data-copy]")) {
  button.hidden = !navigator.clipboard;
  button.addEventListener("click", async () => {
    await navigator.clipboard.writeText(document.getElementById(button.dataset.copy).textContent);
    button.textContent = "Copied";
  });
}

// A running job's bar follows it, and the page reloads when it ends.
const bar = document.querySelector("[data-follow]");
if (bar) {
  const follow = async () => {
    const reply = await fetch(bar.dataset.follow).catch(() => null);
    if (reply?.ok) {
      const job = reply.redirected ? { is_finished: true } : await reply.json();
      if (job.is_finished) return location.reload();
      bar.value = job.progress;
    }
    setTimeout(follow, 700);
  };
  follow();
}
