// Runs before the first paint, so that a chosen theme never flashes the other one.
"use strict";

(() => {
  const root = document.documentElement;
  const system = matchMedia("(prefers-color-scheme: dark)");
  const dark = () => (root.dataset.theme ? root.dataset.theme === "dark" : system.matches);
  const remember = (use) => {
    try {
      use(localStorage);
    } catch {
      // A browser that forbids storage keeps the choice for this page alone.
    }
  };
  remember((storage) => storage.telosTheme && (root.dataset.theme = storage.telosTheme));

  addEventListener("DOMContentLoaded", () => {
    const button = document.getElementById("theme");
    button.hidden = false;
    button.ariaPressed = dark();
    button.addEventListener("click", () => {
      root.dataset.theme = dark() ? "light" : "dark";
      button.ariaPressed = dark();
      // Choosing the system's own theme goes back to following the system.
      remember((storage) => (dark() === system.matches ? storage.removeItem("telosTheme") : storage.setItem("telosTheme", root.dataset.theme)));
    });
  });
})();
