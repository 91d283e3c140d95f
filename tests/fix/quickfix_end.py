"""A QuickFIX trader or venue, as a process: ROLE VERSION PORT FOLDER.

It checks all that it gets against the standard.
Each line of input is a JSON command, and each line of output something that happened. The venue fills
market orders and swaps, and lets others rest.
"""

import json
import sys
import uuid
from decimal import Decimal
from importlib.util import find_spec
from pathlib import Path

import quickfix

SPECS = Path(find_spec("fixcore").origin).parent / "specs"


def settings_for(role, version, port, folder, sender="T"):
    names = (sender, "V") if role == "trader" else ("V", sender)
    given = {
        "ConnectionType": "initiator" if role == "trader" else "acceptor",
        **{"BeginString": version, "SenderCompID": names[0], "TargetCompID": names[1]},
        **{"SocketConnectHost": "127.0.0.1", "SocketConnectPort": port},
        **{"SocketAcceptHost": "127.0.0.1", "SocketAcceptPort": port, "SocketReuseAddress": "Y"},
        **{"StartTime": "00:00:00", "EndTime": "00:00:00", "NonStopSession": "Y", "SocketNodelay": "Y"},
        **{"HeartBtInt": 30, "ReconnectInterval": 1, "LogonTimeout": 60, "FileStorePath": folder},
        "FileLogPath": folder,
    }
    if version == "FIXT.1.1":
        given |= {"DefaultApplVerID": "FIX.5.0SP2", "TransportDataDictionary": SPECS / "FIXT11.xml"}
        given["AppDataDictionary"] = SPECS / "FIX50SP2.xml"
    else:
        given["DataDictionary"] = SPECS / f"{version.replace('.', '')}.xml"
    path = Path(folder) / f"{role}.cfg"
    path.write_text(
        "[DEFAULT]\n" + "".join(f"{key}={value}\n" for key, value in given.items()) + "[SESSION]\n"
    )
    return quickfix.SessionSettings(str(path))


def fields_of(message):
    return dict(pair.split("=", 1) for pair in message.toString().split("\x01")[:-1])


def legs_of(message):
    for number in (1, 2):
        message.getGroup(number, leg := quickfix.Group(555, 600))
        yield {str(tag): leg.getField(tag) for tag in (600, 566, 588, 624, 687)}


class End(quickfix.Application):
    def onCreate(self, session):
        self.session = quickfix.SessionID(*(part.getValue() for part in _parts(session)))

    def onLogon(self, session):
        self.tell({"event": "logon"})

    def onLogout(self, session):
        self.tell({"event": "logout"})

    def toAdmin(self, message, session):
        pass

    def toApp(self, message, session):
        pass

    def fromAdmin(self, message, session):
        self.tell(fields_of(message))

    def fromApp(self, message, session):
        self.tell(fields_of(message))

    def tell(self, what):
        sys.stdout.write(json.dumps(what) + "\n")
        sys.stdout.flush()

    def send(self, kind, fields):
        message = quickfix.Message()
        message.getHeader().setField(35, kind)
        for tag, value in fields.items():
            if not isinstance(value, list):
                message.setField(int(tag), str(value))
            for entry in value if isinstance(value, list) else ():
                group = quickfix.Group(int(tag), int(next(iter(entry))))
                for own_tag, own in entry.items():
                    group.setField(int(own_tag), own)
                message.addGroup(group)
        quickfix.Session.sendToTarget(message, self.session)


class Venue(End):
    def fromApp(self, message, session):
        self.tell(asked := fields_of(message))
        if asked["35"] == "D" and asked["40"] == "1":
            self.report(asked, "F", "2", {"32": asked["38"], "31": 1, "14": asked["38"], "151": 0})
        elif asked["35"] == "D" and asked["40"] == "G":
            points = Decimal(asked["640"]) - Decimal(asked["44"])
            prices = {"31": asked["44"], "194": asked["44"], "195": 0, "641": points}
            terms = {tag: asked[tag] for tag in ("40", "64", "192", "193")}
            self.report(asked, "F", "2", {"32": asked["38"], "14": asked["38"], "151": 0} | prices | terms)
        elif asked["35"] == "AB":
            legs = [leg | {"637": leg["566"]} for leg in legs_of(message)]
            filled = {"14": asked["687"], "151": 0, "442": 3, "555": legs}
            self.report(asked | {"38": asked["687"]}, "F", "2", filled)
        elif asked["35"] == "D":
            self.report(asked, "0", "0", {})
        elif asked["35"] == "G":
            self.report(asked, "5", "0", {"41": asked["41"]})
        elif asked["35"] == "F":
            self.report(asked, "4", "4", {"41": asked["41"], "151": 0})

    def report(self, order, exec_type, status, more):
        body = {tag: order[tag] for tag in ("11", "55", "54", "38")}
        body |= {"37": f"V{order['11']}", "17": uuid.uuid4().hex, "150": exec_type, "39": status}
        if self.session.getBeginString().getValue() == "FIX.4.2":
            body |= {"20": 0, "150": status if exec_type == "F" else exec_type}
        self.send("8", body | {"151": order["38"], "14": 0, "6": 1} | more)


def _parts(session):
    return session.getBeginString(), session.getSenderCompID(), session.getTargetCompID()


def main(role, version, port, folder):
    settings = settings_for(role, version, port, folder)
    end = End() if role == "trader" else Venue()
    engine = quickfix.ThreadedSocketInitiator if role == "trader" else quickfix.ThreadedSocketAcceptor
    parts = (end, quickfix.FileStoreFactory(settings), settings, quickfix.FileLogFactory(settings))
    running = engine(*parts)
    running.start()
    end.tell({"event": "started"})
    for line in sys.stdin:
        name, *arguments = json.loads(line)
        if name == "expect":
            quickfix.Session.lookupSession(end.session).setNextTargetMsgSeqNum(*arguments)
        else:
            getattr(end, name)(*arguments)
        end.tell({"event": "done"})
    running.stop()


if __name__ == "__main__":
    main(*sys.argv[1:])
