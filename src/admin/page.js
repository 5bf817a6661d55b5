// Keeps the parts marked data-live up to date. No field that takes typing is inside one.
"use strict";

const INTERVAL_MS = 3000;

// A part must not change under a click, or while its text is being copied.
function isInUse(part) {
  const selection = getSelection();
  const isSelected = !selection.isCollapsed && selection.containsNode(part, true);
  const isPointedAt = matchMedia("(hover: hover)").matches && part.querySelector("button:hover");
  return isSelected || isPointedAt || part.querySelector("a:active, button:active");
}

function replace(part, fresh) {
  const focused = part.contains(document.activeElement) && document.activeElement;
  part.replaceChildren(...fresh.childNodes);
  if (focused) {
    const sameLink = [...part.querySelectorAll("a")].find((link) => link.href === focused.href);
    (document.getElementById(focused.id) ?? sameLink)?.focus({ preventScroll: true });
  }
}

async function refresh() {
  // An address with a password in it cannot be fetched.
  const address = location.origin + location.pathname + location.search;
  const response = await fetch(address, { signal: AbortSignal.timeout(10000) });
  const page = new DOMParser().parseFromString(await response.text(), "text/html");
  if (!response.ok || !page.getElementById("stale")) throw new Error("this is not the page");

  for (const part of document.querySelectorAll("[data-live]")) {
    const fresh = page.getElementById(part.id);
    if (fresh && fresh.innerHTML !== part.innerHTML && !isInUse(part)) replace(part, fresh);
  }
}

async function keepFresh() {
  if (!document.hidden) {
    const isFresh = await refresh().then(() => true, () => false);
    document.getElementById("stale").hidden = isFresh;
  }
  setTimeout(keepFresh, INTERVAL_MS);
}

if (document.querySelector("[data-live]")) setTimeout(keepFresh, INTERVAL_MS);
