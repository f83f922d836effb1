// Colours Rego, and keeps the numbered lines under each text area in step with it.
"use strict";

const regoTokens = /(?<comment>#.*)|(?<string>"(?:[^"\\]|\\.)*"?|`[^`]*`)|(?<keyword>\b(?:package|import|default|contains|if|else|not|some|every|in|with|as|true|false|null)\b)/g;

function span(className, ...children) {
  const element = Object.assign(document.createElement("span"), { className });
  element.append(...children);
  return element;
}

function paint(text) {
  const painted = span("");
  let done = 0;
  for (const match of text.matchAll(regoTokens)) {
    painted.append(text.slice(done, match.index), span(Object.keys(match.groups).find((kind) => match.groups[kind]), match[0]));
    done = match.index + match[0].length;
  }
  painted.append(text.slice(done));
  return painted;
}

// follow replaces only the lines that changed, so a fault stays on its line until that is edited.
function follow(pre, text) {
  const lines = text.split("\n");
  const old = [...pre.children];
  const same = (line, i) => line.firstChild.textContent === lines[i];
  let [head, oldEnd, end] = [0, old.length, lines.length];
  while (head < oldEnd && head < end && same(old[head], head)) head++;
  while (head < oldEnd && head < end && same(old[oldEnd - 1], end - 1)) oldEnd--, end--;
  for (const line of old.slice(head, oldEnd)) line.remove();
  for (const line of lines.slice(head, end)) pre.insertBefore(span("line", paint(line)), old[oldEnd] ?? null);
}

for (const source of document.querySelectorAll(".source")) {
  const [pre, area] = [source.querySelector("pre"), source.querySelector("textarea")];
  for (const line of pre.children) line.firstChild.replaceWith(paint(line.firstChild.textContent));
  source.classList.add("painted");
  area?.addEventListener("input", () => {
    follow(pre, area.value);
    area.scrollTop = 0;
    area.form.dataset.draft = "unsaved";
  });
}

for (const link of document.querySelectorAll("a[data-file]")) {
  const area = document.getElementsByName("file:" + link.dataset.file)[0];
  link.addEventListener("click", (event) => {
    if (!area) return;
    event.preventDefault();
    const lines = area.value.split("\n").slice(0, Math.max(link.dataset.line, 1));
    const end = lines.join("\n").length;
    area.focus({ preventScroll: true });
    area.setSelectionRange(end, end);
    area.previousElementSibling.children[lines.length - 1].scrollIntoView({ block: "center" });
  });
}

for (const form of document.querySelectorAll("[data-draft]")) {
  form.addEventListener("submit", () => (form.dataset.draft = ""));
  addEventListener("beforeunload", (event) => form.dataset.draft && event.preventDefault());
}
