// Finds or installs refcache and hands over to it. All of the Action's logic is in refcache.cli.action.
const { spawn, spawnSync } = require("node:child_process");
const { createHash } = require("node:crypto");
const fs = require("node:fs");
const path = require("node:path");

// Relative entries are skipped: they would resolve inside the workspace, which the last job filled.
function onPath(name) {
  const folders = (process.env.PATH || "").split(path.delimiter).filter((folder) => path.isAbsolute(folder));
  return folders.map((folder) => path.join(folder, name)).find((file) => fs.existsSync(file));
}

function findPython() {
  const check = ["-I", "-S", "-c", "import sys; sys.exit(sys.version_info < (3, 11))"];
  const found = ["python3", "python3.14", "python3.13", "python3.12", "python3.11"].map(onPath);
  const python = found.find((file) => file && spawnSync(file, check).status === 0);
  if (!python) throw new Error("refcache needs Python 3.11 or newer on the runner's PATH.");
  return python;
}

// The Action needs only the standard library, so installing is a copy, named by its content.
function install() {
  const source = path.join(__dirname, "..", "core");
  const files = fs.readdirSync(source, { recursive: true }).filter((name) => name.endsWith(".py")).sort();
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
  try {
    const start = "import sys; sys.path.insert(0, sys.argv[1]); import refcache.cli.main as m; sys.exit(m.run(sys.argv[2:]))";
    const installed = onPath("refcache");
    const [program, ...args] = installed ? [installed] : [findPython(), "-I", "-S", "-c", start, install()];
    const child = spawn(program, [...args, "action", stage], { stdio: "inherit" });
    for (const signal of ["SIGINT", "SIGTERM"]) process.on(signal, () => child.kill(signal));
    child.on("error", fail).on("exit", (status) => finish(status ?? 1));
  } catch (error) {
    fail(error);
  }
};
