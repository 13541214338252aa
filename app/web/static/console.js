// Conveniences only: every page works without this file.
"use strict";

// data-when="name" data-is="a b" shows an element only while that field has one of those values.
function reveal() {
  for (const element of document.querySelectorAll("[data-when]")) {
    const field = element.closest("form").elements.namedItem(element.dataset.when);
    const value = field.type === "checkbox" && !field.checked ? "" : field.value;
    element.hidden = !element.dataset.is.split(" ").includes(value);
  }
}
document.addEventListener("change", reveal);
reveal();

// On a phone the tabs scroll sideways, and the current one starts in view.
const currentTab = document.querySelector(".tabs [aria-current]");
if (currentTab) {
  const tabs = currentTab.parentElement;
  tabs.scrollLeft = currentTab.offsetLeft - (tabs.clientWidth - currentTab.offsetWidth) / 2;
}

// The list of mistakes gets the focus, which autofocus would not give it if the address has a "#".
// No mistake stays folded away, and a link to one leads into its field.
function unfold(element) {
  for (let at = element; (at = at.parentElement?.closest("details")); ) at.open = true;
}
document.querySelectorAll(".error").forEach(unfold);
const mistakes = document.querySelector('[role="alert"][autofocus]');
if (mistakes) {
  mistakes.focus();
  window.addEventListener("load", () => document.activeElement === document.body && mistakes.focus());
  mistakes.addEventListener("click", (event) => {
    const place = event.target.hash && document.getElementById(event.target.hash.slice(1));
    if (!place) return;
    event.preventDefault();
    const controls = "input:not([type=hidden]), select, textarea";
    const field = place.matches(controls) ? place : place.querySelector(controls) ?? place.parentElement.querySelector(controls);
    (place.closest(".field") ?? place).scrollIntoView();
    field?.focus({ preventScroll: true });
  });
}

// A file that is chosen afresh replaces the one that came back with a refusal.
document.addEventListener("change", ({ target }) => {
  if (target.type !== "file" || !target.files.length) return;
  for (const kept of target.closest(".field").querySelectorAll("[data-kept]")) kept.remove();
});

// A form that outlived its sign-in takes the token of the new one, which spares a second press.
document.querySelector("[data-send-again]")?.addEventListener("submit", async (event) => {
  const form = event.target;
  event.preventDefault();
  if (form.hasAttribute("aria-busy")) return;
  const page = await fetch("/account").then((reply) => reply.text(), () => "");
  const token = page.match(/name="csrf" value="(\w+)"/);
  if (token) form.querySelector("[name=csrf]").value = token[1];
  HTMLFormElement.prototype.submit.call(form);
});

// data-add="sites" copies the last of the rows sites[0], sites[1] and so on, which is a blank one.
for (const button of document.querySelectorAll("[data-add]")) {
  const name = button.dataset.add;
  const list = document.querySelector(`[data-rows="${name}"]`);
  const blank = list.lastElementChild.cloneNode(true);
  const last = list.children.length - 1;
  let next = last;
  list.lastElementChild.remove();
  button.type = "button";
  button.addEventListener("click", () => {
    const row = blank.cloneNode(true);
    for (const element of row.querySelectorAll("*")) {
      for (const each of element.attributes) {
        if (["id", "for", "aria-describedby"].includes(each.name)) each.value += `-${next}`;
        else each.value = each.value.replace(`${name}[${last}]`, `${name}[${next}]`);
      }
    }
    next += 1;
    row.querySelector("[data-number]").textContent = next;
    row.querySelector("[data-remove]").hidden = false;
    list.append(row);
    reveal();
    row.querySelector("input:not([type=hidden]), textarea").focus();
  });
}
for (const button of document.querySelectorAll("[data-remove]")) button.hidden = false;
document.addEventListener("click", ({ target }) => {
  if (!target.matches("[data-remove]")) return;
  const { form } = target;
  form.querySelector(`[data-add="${target.closest("[data-rows]").dataset.rows}"]`).focus();
  target.closest("fieldset").remove();
  form.dispatchEvent(new Event("input"));
});

// Leaving a step of the set-up by its list of steps saves what was typed.
const steps = document.querySelector("[data-steps]");
const stepForm = document.querySelector("main form");
if (steps && stepForm?.querySelector('[value="later"]')) {
  let isChanged = false;
  stepForm.addEventListener("input", () => (isChanged = true));
  document.addEventListener("click", (event) => {
    const step = event.target.closest("[data-step]")?.dataset.step;
    if (!step || !isChanged) return;
    event.preventDefault();
    const button = Object.assign(document.createElement("button"), { name: "do", value: `go ${step}`, hidden: true });
    stepForm.appendChild(button).click();
  });
}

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
