// @ts-check
// Anyone who can write the bucket picks the names here, so they only ever become text nodes.
"use strict";

/**
 * @typedef {{database: string, role: string, txid: number, durable_txid: number, lag_ms: number,
 *   unshipped_bytes: number, rescued: string[], last_error: string}} Database
 * @typedef {{node: string, role: string, epoch: number, ready: boolean, databases: Database[]}} Status
 * @typedef {{instance_id: string, address: string, renewed_at: string, released?: boolean}} Lease
 * @typedef {{instance_id: string, address: string, last_seen: string, lag_ms: number}} Follower
 * @typedef {{epoch: number, instance_id: string, claimed_at: string, reason: string}} Epoch
 * @typedef {{lease: ?Lease, nodes: Follower[], epochs: Epoch[]}} Topology
 * @typedef {{count: number, points: {txid: number, time: string, epoch: number, bytes: number}[]}} Points
 */

const nodeEveryMs = 2000;
// Each look at the bucket costs requests.
const bucketEveryMs = 30000;

/** @param {string} id */
const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
const chooser = /** @type {HTMLSelectElement} */ (element("database"));

// A fragment is never sent to a server, and this takes it out of the address bar.
let token = location.hash.startsWith("#token=") ? decodeURIComponent(location.hash.slice("#token=".length)) : "";
history.replaceState(null, "", location.pathname);
let bucketDue = 0;

/** @param {string} path @returns {Promise<any>} */
async function get(path) {
  const response = await fetch(path, { headers: token ? { Authorization: "Bearer " + token } : {} });
  element("login").hidden = response.status !== 401;
  const body = await response.json();
  if (response.status === 401 && !token) throw new Error("This node needs its token.");
  if (!response.ok) throw new Error(body.message);
  return body;
}

/** @param {string} id @param {string[]} headings @param {(string | number)[][]} rows */
function fill(id, headings, rows) {
  element(id).replaceChildren(...[headings, ...rows].map((values, i) => {
    const row = document.createElement("tr");
    for (const value of values) row.appendChild(document.createElement(i ? "td" : "th")).textContent = String(value);
    return row;
  }));
}

/** @param {string | number} time */
const stamp = (time) => new Date(time).toISOString().slice(0, 19).replace("T", " ") + " UTC";

/** @param {number} ms */
const duration = (ms) => (ms < 1000 ? ms + " ms" : (ms / 1000).toFixed(1) + " s");

/** @param {number} bytes */
function size(bytes) {
  const unit = Math.min(Math.floor(Math.log2(bytes || 1) / 10), 4);
  return (bytes / 1024 ** unit).toFixed(unit ? 1 : 0) + " " + ["B", "KiB", "MiB", "GiB", "TiB"][unit];
}

/** @param {Status} status */
function showStatus({ node, role, epoch, ready, databases }) {
  document.title = element("title").textContent = "walrust: " + node;
  element("summary").textContent = `${role} in epoch ${epoch}, ${ready ? "ready" : "not ready"}`;
  element("error").textContent = databases.filter((d) => d.last_error).map((d) => `${d.database}: ${d.last_error}`).join("\n");
  fill("databases", ["Name", "Role", "TXID", "In the bucket", "Lag", "Unshipped", "Rescued"],
    databases.map((d) => [d.database, d.role, d.txid, d.durable_txid, duration(d.lag_ms), size(d.unshipped_bytes), d.rescued.length]));
  const names = databases.map((d) => d.database);
  if (names.join("/") !== Array.from(chooser.options, (o) => o.value).join("/")) {
    chooser.replaceChildren(...names.map((name) => new Option(name, name)));
  }
}

/** @param {[number, number][]} samples the time and the lag, in milliseconds */
function showLag(samples) {
  const [from] = samples[0], [to, latest] = samples[samples.length - 1];
  const worst = Math.max(...samples.map(([, lag]) => lag));
  const points = samples.map(([at, lag]) => `${(1000 * (at - from)) / (to - from || 1)},${100 - (100 * lag) / (worst || 1)}`);
  element("lag").setAttribute("points", points.join(" "));
  element("lag-scale").textContent = `${duration(latest)} now, and ${duration(worst)} at the peak`;
  element("lag-from").textContent = stamp(from);
  element("lag-to").textContent = stamp(to);
}

/** @param {Topology} topology */
function showTopology({ lease, nodes, epochs }) {
  const leaders = lease && !lease.released ? [[lease.instance_id, "leader", lease.address, stamp(lease.renewed_at), ""]] : [];
  fill("nodes", ["Node", "Role", "Address", "Last seen", "Lag"],
    [...leaders, ...nodes.map((n) => [n.instance_id, "follower", n.address, stamp(n.last_seen), duration(n.lag_ms)])]);
  fill("epochs", ["Epoch", "Node", "Claimed", "Reason"], epochs.reverse().map((e) => [e.epoch, e.instance_id, stamp(e.claimed_at), e.reason]));
}

/** @param {Points} found */
function showPoints({ count, points }) {
  element("point-count").textContent = `${count} in all` + (count > points.length ? "; these are the newest, and the oldest" : "");
  fill("points", ["TXID", "Time", "Epoch", "Database size"], points.reverse().map((p) => [p.txid, stamp(p.time), p.epoch, size(p.bytes)]));
}

async function refreshBucket() {
  bucketDue = Date.now() + bucketEveryMs;
  try {
    showTopology(await get("topology"));
    showPoints(await get("ui/points?db=" + encodeURIComponent(chooser.value)));
    element("bucket").hidden = false;
    element("bucket-error").textContent = "";
  } catch (error) {
    element("bucket-error").textContent = "Nodes, epochs and restore points: " + /** @type {Error} */ (error).message;
  }
}

async function refresh() {
  try {
    showStatus(await get("status"));
    showLag(await get("ui/lag"));
    element("main").hidden = false;
    if (Date.now() >= bucketDue) refreshBucket();
  } catch (error) {
    element("summary").textContent = element("main").hidden ? "" : "What follows is out of date.";
    element("error").textContent = /** @type {Error} */ (error).message;
  }
}

async function keepFresh() {
  if (!document.hidden) await refresh();
  setTimeout(keepFresh, nodeEveryMs);
}

element("login").addEventListener("submit", (event) => {
  event.preventDefault();
  token = /** @type {HTMLInputElement} */ (element("token")).value.trim();
  refresh();
});
chooser.addEventListener("change", refreshBucket);
keepFresh();
