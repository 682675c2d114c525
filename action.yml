name: refcache checkout
description: A drop-in for actions/checkout that keeps repositories on the runner's disk
branding:
  icon: hard-drive
  color: green
inputs:
  reference-cache:
    description: A directory on the runner that outlives jobs. Without it, nothing is cached.
  repository:
    description: What to check out, as owner/name.
    default: ${{ github.repository }}
  ref:
    description: >
      A branch, a tag, a full SHA or any refs/... name. The default is the event's ref and commit
      for the workflow's own repository, and the default branch for any other.
  token:
    description: The token that git sends to the server, and to no other host.
    default: ${{ github.token }}
  ssh-key:
    description: A private key. With one, the repository is fetched over SSH.
  ssh-known-hosts:
    description: Lines to trust along with the user's known_hosts and github.com's keys.
  ssh-strict:
    description: Refuse a host whose key is not known.
    default: "true"
  ssh-user:
    description: The user name for SSH.
    default: git
  persist-credentials:
    description: Let the job's own git commands use the token or key until the job ends.
    default: "true"
  path:
    description: Where to check out, under GITHUB_WORKSPACE.
  clean:
    description: Remove untracked and ignored files that an earlier job left.
    default: "true"
  filter:
    description: Make a partial clone with this filter, such as blob:none.
  sparse-checkout:
    description: Write only these folders or patterns, one to a line.
  sparse-checkout-cone-mode:
    description: Read sparse-checkout as folders rather than as patterns.
    default: "true"
  # No default here: a given 1 and a default 1 would look the same, and only the first deserves a warning.
  fetch-depth:
    description: Commits of history, or 0 for all branches and tags. Left out, 0 with a cache and 1 without.
  fetch-tags:
    description: Bring the tags into a shallow checkout too.
    default: "false"
  show-progress:
    description: Log the progress of long fetches.
    default: "true"
  lfs:
    description: Download the content of Git LFS files.
    default: "false"
  submodules:
    description: true for the repository's own submodules, or recursive for theirs as well.
    default: "false"
  set-safe-directory:
    description: Trust the path whoever owns it, during the checkout. The global config is never edited.
    default: "true"
  github-server-url:
    description: The server to fetch from, if it is not the workflow's.
  allow-unsafe-pr-checkout:
    description: >
      Allow a fork's code in a pull_request_target or workflow_run workflow, which has this
      repository's secrets.
    default: "false"
  dissociate:
    description: Make the workspace independent of the cache, for containers that can't see it.
    default: "false"
  refresh:
    description: When to ask the remote. One of always, if-missing and never.
    default: always
  stale-if-error:
    description: >
      Serve from the cache, with a warning, when the remote is down. Unlike the cache's setting of this name,
      it covers private repositories too, at any age.
    default: "false"
  on-miss:
    description: >
      With no mirror yet, wait for it, or with shallow fetch only what actions/checkout would and fill the
      mirror behind the job. Left out, the cache's own setting decides.
  seed:
    description: >
      An export to take a missing mirror from, as a folder, a web address or s3://bucket/prefix. Only the
      difference is then fetched. Left out, the cache's own setting decides.
outputs:
  ref:
    description: The ref that was checked out. Empty for a SHA.
  commit:
    description: The commit that was checked out.
  cache:
    description: One of hit, updated, miss and bypassed.
runs:
  using: node24
  main: action/main.cjs
  post: action/post.cjs
