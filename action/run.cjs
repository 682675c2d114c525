// Finds or installs refcache and hands over to it. All of the Action's logic is in refcache.cli.commands.action.
const { spawn, spawnSync } = require("node:child_process");
const { createHash } = require("node:crypto");
const fs = require("node:fs");
const path = require("node:path");
const { findPython, onPath } = require("./python.cjs");

const START = "import sys; sys.path.insert(0, sys.argv[1]); import refcache.cli.main as m; sys.exit(m.run(sys.argv[2:]))";

// Our Python starts away from the job's directory and Python settings. Those travel in one variable, and so
// do the inputs, since a /bin/sh launcher drops names with a hyphen. refcache puts them back for git's sake.
function isolation() {
  const env = { ...process.env };
  const carried = {};
  for (const name of Object.keys(env)) {
    const isPythons = /^(PYTHON|PYENV_(VERSION|DIR)$)/.test(name);
    if (isPythons || name.startsWith("INPUT_")) carried[name] = env[name];
    if (isPythons) delete env[name];
  }
  // For a refcache on PATH that is older than this file.
  const cache = (env["INPUT_REFERENCE-CACHE"] || "").trim();
  if (cache && !cache.startsWith("~")) env["INPUT_REFERENCE-CACHE"] = path.resolve(cache);
  env.INPUT_REFCACHE_JOB = JSON.stringify({ directory: process.cwd(), variables: carried });
  return { env, cwd: "/" };
}

// Another user's Python may have left a __pycache__ that is closed to us.
function sourceFiles(top, folder = "") {
  return fs.readdirSync(path.join(top, folder), { withFileTypes: true }).flatMap((entry) => {
    const name = path.join(folder, entry.name);
    if (entry.isDirectory()) return entry.name === "__pycache__" ? [] : sourceFiles(top, name);
    return /\.(py|sh)$/.test(name) ? [name] : [];
  });
}

// The Action needs only the standard library, so installing is a copy, named by its content.
function install() {
  const source = path.join(__dirname, "..", "core");
  const files = sourceFiles(source).sort();
  const hash = createHash("sha256");
  for (const name of files) hash.update(name).update(fs.readFileSync(path.join(source, name)));
  const tools = process.env.RUNNER_TOOL_CACHE || process.env.RUNNER_TEMP || require("node:os").tmpdir();
  const home = path.join(tools, "refcache", hash.digest("hex").slice(0, 16));
  let staging;
  try {
    if (fs.existsSync(home)) return home;
    fs.mkdirSync(path.dirname(home), { recursive: true });
    staging = fs.mkdtempSync(`${home}.`);
    fs.chmodSync(staging, 0o755);
    for (const name of files) fs.cpSync(path.join(source, name), path.join(staging, name));
    fs.renameSync(staging, home);
  } catch {
    // Another job's rename came first, or the tool cache is read-only or full.
    if (staging) fs.rmSync(staging, { recursive: true, force: true });
  }
  return fs.existsSync(home) ? home : source;
}

module.exports = (stage) => {
  const finish = (status) => (process.exitCode = stage === "post" ? 0 : status);
  const fail = (error) => {
    console.log(`::${stage === "post" ? "warning" : "error"}::${error.message.replace(/[\r\n%]/g, " ")}`);
    finish(1);
  };
  const start = (installed) => {
    try {
      const options = isolation();
      const [program, ...args] = installed ? [installed] : [findPython(options), "-I", "-S", "-c", START, install()];
      const child = spawn(program, [...args, "action", stage], { ...options, stdio: "inherit" });
      for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => child.kill(signal));
      // A launcher can outlive its Python or its package, and our own copy needs neither.
      const isBroken = () => installed && !child.killed && spawnSync(installed, ["--version"], options).status !== 0;
      child.on("error", (error) => (isBroken() ? start() : fail(error)));
      child.on("exit", (status) => (status && isBroken() ? start() : finish(status ?? 1)));
    } catch (error) {
      fail(error);
    }
  };
  start(onPath("refcache"));
};
