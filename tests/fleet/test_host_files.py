import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from refcache import Host, InputError, read_hosts
from refcache.fleet.host_files import parse_hosts

INVENTORY = """\
; the build fleet
bastion.example.invalid:2200

[linux]
runner-[01:03] ansible_user=ci  # three of them
big ansible_host=10.0.0.9 ansible_port=2222 note="has a # and spaces" refcache_dir='/mnt/git cache'

[mac]
mac-[a:b]

[runners:children]
linux
mac

[runners:vars]
ansible_user = admin
ansible_port=22

[mac:vars]
ansible_user="builder"

[all:vars]
ansible_user=nobody
"""
USERS = "[b:vars]\nansible_user=b\n[a:vars]\nansible_user=a"


def reached(listed):
    assert listed.problems == ()
    return [(host.name, host.address, host.user, host.port) for host in listed.hosts]


def test_an_inventory_means_what_it_means_to_ansible():
    listed = parse_hosts(INVENTORY)
    assert reached(listed) == [
        ("bastion.example.invalid:2200", "bastion.example.invalid", "nobody", 2200),
        *((f"runner-0{n}", f"runner-0{n}", "ci", 22) for n in (1, 2, 3)),
        ("big", "10.0.0.9", "admin", 2222),
        ("mac-a", "mac-a", "builder", 22),
        ("mac-b", "mac-b", "builder", 22),
    ]
    assert listed.hosts[4].cache_dir == "/mnt/git cache"
    assert listed.hosts[4].groups == ("runners", "linux")


@pytest.mark.parametrize(
    ("text", "user", "port"),
    [
        (f"[a]\nr\n[b]\nr\n{USERS}", "b", None),
        (f"[a]\nr\n[b]\nr\n{USERS}\nansible_group_priority=2", "a", None),
        (f"[b]\nr\n[a:children]\nb\n{USERS}\nansible_group_priority=9", "b", None),
        ("r\n[ungrouped:vars]\nansible_user=u\n[all:vars]\nansible_user=all", "u", None),
        ("[ungrouped]\nr\n[a]\nr\n[ungrouped:vars]\nansible_user=u", "", None),
        ("r:2222 ansible_port=23", "", 23),
        ("r:2222\n[all:vars]\nansible_ssh_port=23", "", 23),
    ],
    ids=range(7),
)
def test_variables_outrank_each_other_as_in_ansible(text, user, port):
    assert [found[2:] for found in reached(parse_hosts(text))] == [(user, port)]


def test_variables_in_folders_beside_an_inventory_are_said_to_be_left_out(tmp_path):
    (tmp_path / "group_vars").mkdir()
    (tmp_path / "hosts").write_text(INVENTORY)
    assert "ansible-inventory --list" in read_hosts(tmp_path / "hosts").notes[0]


def test_a_group_takes_its_children_along():
    assert len(parse_hosts(INVENTORY, "runners").hosts) == 6
    with pytest.raises(InputError, match="all, linux, mac, runners"):
        parse_hosts(INVENTORY, "linus")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_file_saved_on_windows_reads_the_same(tmp_path, encoding):
    (tmp_path / "hosts").write_bytes(INVENTORY.replace("\n", " \r\n").encode(encoding))
    assert read_hosts(tmp_path / "hosts") == parse_hosts(INVENTORY)


@pytest.mark.parametrize(
    "text",
    [
        "r1\n\n  r2  # slow\nr1",
        "r1, r2",
        "r1 r2",
        "r[1:2]",
        "[g]\nr1\n[h]\nr2\nr1",
        '---\nrunners:\n  - "r1"\n  - r2',
        "hosts:\n- r1\n- r2",
        "* `r1`\n* `r2`",
        "  hosts (2):\n    r1\n    r2",
        "hostname\nr1\nr2",
        'host,notes\nr1,"a note\nslow\ndisk"\nr2,19" rack',
        "Our runners\nOS;Host name\nlinux;r1\n;\nmac;r2",
        "| Host | Rack |\n|---|---|\n| r1 | a |\n| r2 | b |",
        '["r1", {"name": "r2"}]',
    ],
)
def test_other_forms_of_a_list(text):
    assert reached(parse_hosts(text)) == [("r1", "r1", "", None), ("r2", "r2", "", None)]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ssh://ci@r1:2222/", ("ci@r1:2222", "r1", "ci", 2222)),
        ("me@corp@r1", ("me@corp@r1", "r1", "me@corp", None)),
        ("[2001:db8::1]:2222", ("[2001:db8::1]:2222", "2001:db8::1", "", 2222)),
        ("2001:db8::1", ("2001:db8::1", "2001:db8::1", "", None)),
        ("127.0.0.1 localhost\n::1 ip6-loopback\n10.0.0.1\tr1 r1.lan", ("r1", "10.0.0.1", "", None)),
        ("name,ip,user,port\nr1,10.0.0.1,ci,2222", ("r1", "10.0.0.1", "ci", 2222)),
        ("[a]\nr1:2222\n[b]\nr1", ("r1", "r1", "", 2222)),
    ],
)
def test_addresses_users_and_ports(text, expected):
    assert reached(parse_hosts(text)) == [expected]


def test_what_ansible_inventory_prints_is_read():
    printed = {
        "_meta": {"hostvars": {"r1": {"ansible_host": "10.0.0.1", "ansible_port": 2222}}},
        "all": {"children": ["linux"]},
        "linux": {"hosts": ["r1"], "vars": {"ansible_user": "ci"}},
    }
    assert reached(parse_hosts(json.dumps(printed), "linux")) == [("r1", "10.0.0.1", "ci", 2222)]


@pytest.mark.parametrize(
    "line",
    [
        "-oProxyCommand=id",
        "-v",
        "-l@r2",
        "r2$(id)",
        "r2`id`x",
        "r2|id",
        "r2%h",
        "r2\x1b[31m",
        "r2:99999",
        "r[5:2]",
        "ci:secret@r2",
        "r2 ansible_host=-oProxyCommand=id",
        "r2 ansible_user='a b'",
        "r2 ansible_port=ssh",
        "r2 ansible_host='{{ address }}'",
        "r2 ansible_password=secret stray",
        "Our build machines",
    ],
)
def test_a_bad_line_is_named_and_costs_no_other(line):
    listed = parse_hosts(f"r1\n{line}\nr3")
    assert [host.name for host in listed.hosts] == ["r1", "r3"]
    (problem,) = listed.problems
    assert problem.startswith("line 2: ") and problem.isprintable() and "secret" not in problem


def test_no_host_can_be_made_whose_address_is_an_option():
    with pytest.raises(InputError, match="not a host"):
        Host(name="r1", address="-oProxyCommand=id")


def test_the_lines_of_a_mistyped_section_are_not_taken_for_hosts():
    listed = parse_hosts("r1\n[all:childs]\nlinux\n[mac]\nr2")
    assert [host.name for host in listed.hosts] == ["r1", "r2"]
    assert "not a section" in listed.problems[0]


def test_what_is_left_aside_is_said():
    listed = parse_hosts(
        "me ansible_connection=local\nr1 ansible_ssh_common_args='-o StrictHostKeyChecking=no'"
    )
    assert listed.hosts == (Host(name="r1", address="r1"),)
    assert "capitals" in parse_hosts("r1 Ansible_User=ci").notes[0]
    assert [note.rpartition(": ")[2] for note in listed.notes] == ["me.", "r1."]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("all:\n  hosts:\n    r1:\n", "ansible-inventory"),
        ("Host r1\n  HostName 10.0.0.1", "ssh's own config"),
        ("[a:children]\nb\n[b:children]\na", "its own children"),
        ("r[0:999999999]", "limit of 10,000"),
        ("r[0:999]-[0:999]", "limit of 10,000"),
        ("a b c\n" * 1000, "not a list of hosts"),
        ("r1" + " " * 20_000 + "a=1", "limit of 10,000 characters"),
        ('{"a":' * 100_000, "JSON"),
    ],
    ids=range(8),
)
def test_a_file_that_cannot_be_used_is_refused_with_the_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        parse_hosts(text)


@given(
    st.lists(st.sampled_from([*"[]:=@-'\" \n,1a{}#;\\", "ansible_host=", "[a:vars]", "host", "[1:2]"])).map(
        "".join
    )
)
def test_any_text_gives_harmless_hosts_or_an_error(text):
    try:
        hosts = parse_hosts(text).hosts
    except InputError:
        return
    assert not any(
        host.address.startswith("-") or set(host.address + host.user) & set(" '\";\\") for host in hosts
    )


def test_a_user_in_ansible_host_counts_unless_ansible_user_names_one():
    hosts = parse_hosts("r1 ansible_host=ci@10.0.0.1\nr2 ansible_host=ci@10.0.0.2 ansible_user=admin").hosts
    assert [(host.user, host.address) for host in hosts] == [("ci", "10.0.0.1"), ("admin", "10.0.0.2")]
