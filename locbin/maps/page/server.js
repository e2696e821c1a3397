// Asking the server that the page came from. The query or the path holds the token, if there is one.
const PATIENCE_MS = 5000;
const NO_ANSWER = "No answer from locbin. What you see is out of date; trying again.";
const OLD_LINK = "This needs the token, and this page's no longer holds. Open the link that locbin printed at its start.";

function addressOf(path, query) {
  const search = [location.search.slice(1), String(new URLSearchParams(query))].filter(Boolean).join("&");
  return location.origin + location.pathname.replace(/(\/setup)?\/?$/, "/") + path + (search && `?${search}`);
}

// The server's slow work, such as building a model. A bar with no value shows that its length is unknown.
function showWork(work) {
  const [bar, words] = byId("working").children;
  byId("working").hidden = !work;
  if (!work) return;
  words.textContent = `locbin is ${work.label}.`;
  if (work.share === null) bar.removeAttribute("value");
  else bar.value = work.share;
}

// With a body it is a POST, which may take its time. A refusal is thrown, with the server's words.
async function ask(path, body, query) {
  const options = body === undefined
    ? { signal: AbortSignal.timeout(PATIENCE_MS) }
    : { method: "POST", body: body instanceof Blob ? body : JSON.stringify(body) };
  const answer = await fetch(addressOf(path, query), { ...options, headers: { "X-Requested-With": "locbin" } }).catch(() => null);
  // A proxy's own error page is no JSON.
  const reply = await answer?.json().catch(() => null);
  if (!reply) throw new Error(NO_ANSWER);
  // A token in the path that is not the server's makes every path an unknown one.
  if (answer.status === 404) throw new Error(OLD_LINK);
  if (!answer.ok) throw new Error(reply.message);
  return reply;
}
