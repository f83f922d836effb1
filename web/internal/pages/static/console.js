// Conveniences. Every page and form works without them.
"use strict";

// keepLive asks the server for the region's content again and again.
function keepLive(region, button) {
  let paused = false;
  const show = (state) => (button.textContent = button.dataset.state = state);
  // What someone is tabbing through or selecting must not change under them.
  const inUse = () => region.querySelector("a:focus-visible") || (!getSelection().isCollapsed && region.contains(getSelection().anchorNode));

  function replace(html) {
    const scrolled = [...region.querySelectorAll(".scroll")].map((box) => [box.id, box.scrollLeft, box === document.activeElement]);
    region.innerHTML = html;
    for (const [id, left, focused] of scrolled) {
      const box = document.getElementById(id);
      box?.scrollTo(left, 0);
      if (focused) box?.focus({ preventScroll: true });
    }
  }

  async function refresh() {
    const response = await fetch(location.href, { headers: { "Telos-Live": "1" }, signal: AbortSignal.timeout(60_000) });
    if (response.status === 401) return location.reload();
    if (!response.ok) throw new Error(response.statusText);
    const html = await response.text();
    if (paused || inUse()) return;
    replace(html);
    show("Live");
  }

  async function tick() {
    if (paused || inUse()) show("Paused");
    else if (!document.hidden) await refresh().catch(() => show("Not updating"));
    setTimeout(tick, region.dataset.live * 1000);
  }

  button.hidden = false;
  button.addEventListener("click", () => show((paused = !paused) ? "Paused" : "Live"));
  setTimeout(tick, region.dataset.live * 1000);
}

for (const region of document.querySelectorAll("[data-live]")) keepLive(region, document.getElementById("pause"));

for (const input of document.querySelectorAll("[data-narrow]")) {
  input.hidden = false;
  input.addEventListener("keydown", (event) => event.key === "Enter" && event.preventDefault());
  input.addEventListener("input", () => {
    const wanted = input.value.trim().toLowerCase();
    for (const row of input.parentElement.querySelectorAll("tbody tr")) {
      row.hidden = !row.textContent.toLowerCase().includes(wanted) && !row.querySelector(":checked");
    }
  });
}

for (const button of document.querySelectorAll("[data-copy]")) {
  button.hidden = !navigator.clipboard;
  button.addEventListener("click", async () => {
    await navigator.clipboard.writeText(document.getElementById(button.dataset.copy).textContent);
    button.textContent = "Copied";
  });
}
