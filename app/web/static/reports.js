// Conveniences for slow reports: every page works without this file.
"use strict";

// The monitoring page comes with its figures, and the charts and expected ranges follow.
for (const link of document.querySelectorAll("a[data-ranges]")) {
  const note = link.parentElement;
  note.textContent = "Simulating the expected ranges for the charts…";
  fetch(link.href)
    .then((reply) => reply.text())
    .then((html) => {
      const whole = new DOMParser().parseFromString(html, "text/html");
      for (const card of document.querySelectorAll("#figures, #chances")) {
        card.replaceChildren(...whole.getElementById(card.id).children);
      }
    })
    .catch(() => note.replaceChildren("The expected ranges and charts did not come. ", link));
}

// A download shows how far it has got. app/web/pages/reports.py describes the reply.
async function receive(reply, show) {
  const reader = reply.body.getReader();
  const parts = [];
  let line = [], size, name, received = 0;
  for (let read; !(read = await reader.read()).done; ) {
    let start = 0;
    for (; name === undefined && start < read.value.length; start++) {
      if (read.value[start] !== 10) {
        line.push(read.value[start]);
        continue;
      }
      const [first, ...rest] = new TextDecoder().decode(Uint8Array.from(line)).split(" ");
      line = [];
      if (first === "failed") throw new Error(rest.join(" "));
      if (first === "file") [size, name] = [Number(rest[0]), rest[1]];
      else show("Preparing", Number(first));
    }
    if (name === undefined) continue;
    parts.push(read.value.subarray(start));
    received += read.value.length - start;
    show("Downloading", received / size);
  }
  if (received !== size) throw new Error("The connection was lost.");
  return new File(parts, name, { type: "application/octet-stream" });
}

for (const link of document.querySelectorAll("a[data-progress]")) {
  const [status, bar] = ["span", "progress"].map((tag) => document.createElement(tag));
  status.setAttribute("role", "status");
  bar.setAttribute("aria-label", link.textContent);
  bar.hidden = true;
  link.parentElement.append(document.createElement("br"), status, bar);
  const show = (doing, fraction) => {
    if (status.textContent !== `${doing}…`) status.textContent = `${doing}…`;
    bar.value = fraction;
  };
  link.addEventListener("click", async (event) => {
    event.preventDefault();
    if (!bar.hidden) return;
    bar.hidden = false;
    show("Preparing", 0);
    try {
      const reply = await fetch(`${link.href}?progress=true`);
      // The plain link leads to the sign-in page, or to the page that explains a refusal.
      if (reply.redirected || !reply.ok) return location.assign(link.href);
      const file = await receive(reply, show);
      const saver = Object.assign(document.createElement("a"), {
        href: URL.createObjectURL(file),
        download: file.name,
      });
      saver.click();
      setTimeout(() => URL.revokeObjectURL(saver.href), 60000);
      status.textContent = `Downloaded ${file.name}.`;
    } catch (error) {
      const reason = error instanceof TypeError ? "The connection was lost." : error.message;
      status.textContent = `Nothing was downloaded. ${reason} Please try again.`;
    } finally {
      bar.hidden = true;
    }
  });
}
