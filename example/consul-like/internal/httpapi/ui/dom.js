"use strict";
// Helpers for the document. Names and keys reach it only through textContent, never as markup.

const $ = (id) => document.getElementById(id);

// shorten keeps the head and the tail of a text that is much longer than those.
function shorten(text, head, tail) {
  const letters = [...text];
  return letters.length > head + tail + 16 ? `${letters.slice(0, head).join("")}…${letters.slice(-tail).join("")}` : text;
}

const shortNames = new Map();

// A name stays whole if its short form could be taken for another's.
function shortenNames(names) {
  const short = (name) => shorten(name, 10, 6);
  for (const name of names) {
    const clash = names.some((other) => other !== name && (short(other) === short(name) || other.includes(name)));
    shortNames.set(name, clash ? name : short(name));
  }
}

// brief shortens the nodes' names in a sentence.
function brief(text) {
  for (const [name, short] of shortNames) text = text.replaceAll(name, () => short);
  return text;
}

function element(tag, text, className = "", ...children) {
  const node = Object.assign(document.createElement(tag), { textContent: brief(String(text)), className });
  node.append(...children);
  return node;
}

const row = (...cells) => element("tr", "", "", ...cells);
const cell = (text, className, ...children) => element("td", text, className, ...children);

// fill and write leave what has not changed alone, so that text can be selected.
function fill(parent, children) {
  children.forEach((child, i) => {
    const old = parent.children[i];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) old.replaceWith(child);
  });
  while (parent.children.length > children.length) parent.lastElementChild.remove();
}

function write(id, text) {
  if ($(id).textContent !== brief(text)) $(id).textContent = brief(text);
}
