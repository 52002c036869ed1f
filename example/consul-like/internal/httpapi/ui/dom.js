"use strict";
// Helpers for the document. Names and keys reach it only through textContent, never as markup.

const $ = (id) => document.getElementById(id);

function element(tag, text, className = "", ...children) {
  const node = Object.assign(document.createElement(tag), { textContent: text, className });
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
  if ($(id).textContent !== text) $(id).textContent = text;
}
