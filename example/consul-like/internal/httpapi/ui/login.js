// The token, and the form that asks for it.

const MAX_TOKEN = 64 << 10; // An agent's limit on headers.

// tokenFault says why no agent can have this token, if none can.
function tokenFault(text) {
  if (text.length > MAX_TOKEN) return "That is too long to be a token.";
  if (/\s/.test(text)) return "A token is one word, with no blank in it.";
  return /^[!-~]*$/.test(text) ? "" : "A token has only printable ASCII characters.";
}

let token = sessionStorage.getItem("token") ?? "";
if (tokenFault(token)) token = "";
let workingToken; // The last that an agent has taken.
let typingFault = "";

function refusal() {
  const hosts = doubters().map(hostOf).join(" and ");
  if (hosts) return `Your token has worked and is kept, but it is refused at ${hosts}.`;
  return token === workingToken ? "The token has worked, but is now refused." : "That token was refused.";
}

function showLogin(wanted, refused) {
  const opens = wanted && $("login").hidden;
  $("login").hidden = !wanted;
  write("denied", typingFault || (refused && token ? refusal() : ""));
  if (opens) $("token").focus();
}

$("login").addEventListener("submit", (event) => {
  event.preventDefault();
  const text = $("token").value.trim();
  $("login").reset();
  // A second submit finds the field empty, and must not drop the token that is being tried.
  typingFault = text || token ? tokenFault(text) : "Enter the token first.";
  if (text && !typingFault) {
    token = text;
    sessionStorage.setItem("token", token);
    forgetRefusals();
  }
  render();
});
