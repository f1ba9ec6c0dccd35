"""A simulated street's home behind a real web server."""

from contextlib import closing, contextmanager

from controller.config.panel import WebSettings
from controller.panel.web.server import WebServer
from controller.store import Store
from tests.panel.homes import running
from tests.statements.test_correct import Door

TOKEN = "0123456789abcdef"


class Accounts(Door):
    def __init__(self, home):
        super().__init__(home)
        self.identity, self.street = home.identity, home.home.street

    def healthy(self):
        return True


@contextmanager
def served(home, folder, private=True):
    folder.mkdir(exist_ok=True)
    (folder / "token").write_text(TOKEN)
    with closing(Store(folder)) as store:
        store.write(home.saved.records())
    door = Accounts(home)
    web = WebServer(door, WebSettings(port=0), folder, private=private, accounts=door)
    with running(web):
        yield web
