"""`refcache checkout`: check a repository out through the cache."""

from __future__ import annotations

from refcache.base.errors import InputError
from refcache.cli import flags
from refcache.cli.flags import SWITCH, Add, Namespace
from refcache.cli.opening import open_cache, read_credentials
from refcache.cli.output import print_json, print_path
from refcache.cli.progress import Reporter


def add_arguments(add: Add) -> None:
    add(
        "repository",
        metavar="REPO",
        nargs="?",
        help="URL, local path or owner/name (default: the workflow's)",
    )
    add("--repository", dest="repository_flag", metavar="REPO", help="the same as REPO")
    add("--ref", help="branch, tag, full SHA or refs/... (default: the default branch)")
    add("--commit", metavar="SHA", help="check out this commit of the ref")
    add(
        "--path",
        metavar="DIR",
        help="where to check out, relative to the workspace if there is one "
        "(default: the workspace, else a folder named after the repository)",
    )
    add(
        "--workspace",
        metavar="DIR",
        help="a folder whose content may be replaced (default: $GITHUB_WORKSPACE)",
    )
    add("--reference-cache", dest="cache_dir", metavar="DIR", help="the same as --cache-dir")
    add("--cache", action=SWITCH, default=True, help="use the cache (default: yes)")
    add(
        "--dissociate",
        action=SWITCH,
        default=False,
        help="give the checkout its own git objects, so it works without the cache",
    )
    add(
        "--fetch-depth",
        metavar="N",
        type=int,
        help="commits of history; 0 is all (default: 0, or 1 with --no-cache)",
    )
    add("--fetch-tags", action=SWITCH, default=False, help="also fetch tags when the depth is above 0")
    add("--clean", action=SWITCH, default=True, help="remove untracked files (default: yes)")
    add(
        "--submodules",
        nargs="?",
        const="true",
        default="false",
        type=str.lower,
        choices=("false", "true", "recursive"),
        help="check out submodules too",
    )
    add(
        "--no-submodules",
        dest="submodules",
        action="store_const",
        const="false",
        help="don't check out submodules (the default)",
    )
    add("--lfs", action=SWITCH, default=False, help="download the content of LFS files")
    add("--sparse-checkout", metavar="PATTERN", action="append", help="check out only this; may be repeated")
    add(
        "--sparse-checkout-cone-mode",
        action=SWITCH,
        default=True,
        help="treat those patterns as folders (default: yes)",
    )
    add("--filter", metavar="SPEC", help="make a partial clone, as with blob:none")
    add(
        "--persist-credentials",
        action=SWITCH,
        default=True,
        help="keep git logged in until `refcache release` (default: yes)",
    )
    add(
        "--set-safe-directory",
        action=SWITCH,
        default=True,
        help="make git trust the path, whoever owns it (default: yes)",
    )
    add(
        "--allow-unsafe-pr-checkout",
        action=SWITCH,
        default=False,
        help="allow a fork's code in a trusted workflow",
    )
    add(
        "--refresh",
        choices=("always", "if-missing", "never"),
        default="always",
        help="when to ask the server (default: always)",
    )
    add(
        "--on-miss",
        choices=("wait", "shallow"),
        help="if there is no mirror yet: wait for it, or fetch one commit and make the "
        "mirror in the background (default: wait)",
    )
    flags.seed(add)
    add(
        "--stale-if-error",
        action=SWITCH,
        default=False,
        help="use what the cache holds if the server is down",
    )
    add(
        "--lease-time",
        metavar="AGE",
        help="how long the job counts as running if `release` never runs (default: 6h)",
    )
    flags.remote_access(add)
    flags.progress(add)
    flags.json(add)


def run(args: Namespace) -> int:
    from refcache.checkout.options import CheckoutOptions
    from refcache.cli.workflow import apply_workflow, cache_dir_for

    if args.repository and args.repository_flag:
        raise InputError("The repository was given twice.")
    same_names = vars(args).keys() & CheckoutOptions._fields
    chosen = {name: getattr(args, name) for name in same_names}
    chosen |= {"use_cache": args.cache, "sparse_checkout": tuple(args.sparse_checkout or ())}
    credentials = read_credentials(args)
    repository, options = apply_workflow(
        args.repository or args.repository_flag,
        CheckoutOptions(**chosen),
        credentials,
        allow_unsafe=args.allow_unsafe_pr_checkout,
    )
    args.cache_dir = cache_dir_for(args.cache_dir, options)
    with Reporter(args) as reporter:
        result = open_cache(args, credentials).checkout(
            repository, options, on_event=reporter, cancel=args.cancel
        )
    if args.json:
        print_json(result._asdict())
    else:
        print_path(result.path)
    return 0
