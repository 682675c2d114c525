import time

from refcache_tui.work.tasks import Tasks, report_on
from tests.support.machine import wait_for


def test_tasks_that_all_end_before_the_screen_hears_of_one_are_told_together_and_once():
    ended = []
    tasks = Tasks(time.time, lambda: None, ended.append)
    for name in ("one", "two"):
        tasks.submit("warm", name, lambda task: "mirrored")
    wait_for(lambda: len(ended) == 2)
    assert [report_on(tasks.take_news(task)) for task in ended] == ["2 done.", ""]
    tasks.stop()
