// The connection to `tbmimo view`, and the helpers that the other scripts share.
// All text goes in through textContent, so nothing that a config or a board says is ever markup.
"use strict";

const RETRY_MS = 1000;
const SILENCE_MS = 3000;

const byId = (id) => document.getElementById(id);

function write(id, text, tone) {
  const element = byId(id);
  if (element.textContent !== text) element.textContent = text;
  if (tone !== undefined && element.className !== tone) element.className = tone;
}

function made(tag, content, className = "") {
  const element = Object.assign(document.createElement(tag), {className});
  element.append(...[content].flat());
  return element;
}

const filled = new Map();

/** Give an element new children, but only if what they are made from has changed. */
function fill(id, content, children) {
  const key = JSON.stringify(content);
  if (filled.get(id) === key) return;
  filled.set(id, key);
  byId(id).replaceChildren(...children(content));
}

const tableRow = (cells, tag = "td") => made("tr", cells.map((cell) => made(tag, cell)));

/** Each of the server's messages is an event named after its kind. `lost` says that none is coming. */
const link = new (class extends EventTarget {
  #socket = null;
  #ended = false;
  #silence = 0;

  on(kind, listener) {
    this.addEventListener(kind, (event) => listener(event.detail));
  }

  open() {
    const url = new URL(`socket${location.search}`, location.href);
    url.protocol = url.protocol.replace("http", "ws");
    this.#socket = new WebSocket(url);
    this.#socket.onmessage = (event) => this.#receive(JSON.parse(event.data));
    this.#socket.onclose = () => {
      if (this.#ended) return;
      this.#tell("lost");
      setTimeout(() => this.open(), RETRY_MS);
    };
  }

  close() {
    this.#socket.close();
  }

  /** Say that the page is ready for the next `state` or `picture`. */
  ask(kind) {
    if (this.#socket.readyState === WebSocket.OPEN) this.#socket.send(kind);
  }

  /** A command is never kept for later: a transmitter must not come on long after the click. */
  command(name, values = {}) {
    this.ask(JSON.stringify({do: name, arguments: values}));
  }

  #receive(message) {
    clearTimeout(this.#silence);
    this.#ended = message.kind === "ended";
    if (!this.#ended) this.#silence = setTimeout(() => this.#tell("lost"), SILENCE_MS);
    if (message.kind === "state") this.ask("state");
    this.#tell(message.kind, message);
  }

  #tell(kind, detail) {
    this.dispatchEvent(new CustomEvent(kind, {detail}));
  }
})();

addEventListener("DOMContentLoaded", () => link.open());
// A page that was left may live on in the browser's cache. It must not count as a tab.
addEventListener("pagehide", () => link.close());
