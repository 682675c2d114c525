// Finding programs on a runner whose PATH and Python settings belong to the job.
const { spawnSync } = require("node:child_process");
const fs = require("node:fs");
const os = require("node:os");
const path = require("node:path");

const OLDEST = [3, 9];

function list(folder) {
  try {
    return fs.readdirSync(folder).sort((a, b) => b.localeCompare(a, "en", { numeric: true }));
  } catch {
    return [];
  }
}

// What is in the workspace is the last job's, and the checkout may delete it. Relative entries lead there too.
function pathFolders() {
  const workspace = process.env.GITHUB_WORKSPACE;
  const inWorkspace = (folder) => workspace && path.join(folder, "/").startsWith(path.join(workspace, "/"));
  return (process.env.PATH || "").split(path.delimiter).filter((folder) => path.isAbsolute(folder) && !inWorkspace(folder));
}

function onPath(name) {
  return pathFolders().map((folder) => path.join(folder, name)).find((file) => fs.existsSync(file));
}

function* pythonFolders(env) {
  yield* pathFolders();
  const tools = path.join(env.RUNNER_TOOL_CACHE || os.devNull, "Python");
  for (const version of list(tools)) {
    for (const arch of list(path.join(tools, version))) yield path.join(tools, version, arch, "bin");
  }
  // pyenv's shim fails if its chosen version is too old or missing, though others are installed.
  const versions = path.join(env.PYENV_ROOT || path.join(env.HOME || os.devNull, ".pyenv"), "versions");
  for (const version of list(versions)) yield path.join(versions, version, "bin");
}

// Returns the interpreter itself, and not a shim that would choose again.
function findPython(options) {
  const probe = `import sys; sys.version_info >= (${OLDEST}) and sys.stdout.write(sys.executable)`;
  for (const folder of pythonFolders(options.env)) {
    const versioned = () => list(folder).filter((name) => /^python(3\.\d+)?$/.test(name));
    for (const names of [() => ["python3"], versioned]) {
      for (const file of names().map((name) => path.join(folder, name)).filter(fs.existsSync)) {
        const answer = spawnSync(file, ["-I", "-S", "-c", probe], { ...options, encoding: "utf8", timeout: 20000 });
        if (answer.status === 0 && answer.stdout) return answer.stdout;
      }
    }
  }
  throw new Error(
    `refcache needs Python ${OLDEST.join(".")} or newer, and found none on PATH or in the tool cache. ` +
      "Install python3 on the runner or in the job's container, or run actions/setup-python first.",
  );
}

module.exports = { findPython, onPath };
