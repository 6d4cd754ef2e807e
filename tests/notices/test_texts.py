"""What a client reads, from the built-in templates and from a broker's own."""

import re

import pytest
from msgspec.structs import replace

from monitor.errors import InputError
from monitor.notices.clients.texts import BUILT_IN, FIELDS, Templates
from tests.bus.support import call
from tests.catalogues import disagreements
from tests.scenario import Scenario, contract, flat_rules, only, snapshot
from tests.wire.examples import EXAMPLES

OWED = [replace(each, account="A1") for each in EXAMPLES if each.type in FIELDS]


def own(folder, language, text):
    (folder / f"{language}.toml").write_text(text, encoding="utf-8")
    return Templates(folder)


def test_a_call_says_what_its_top_up_restores():
    run = Scenario(flat_rules(liquidation={"mode": "order", "restore_ratio": 1.5}))
    event = only(run.close(9.2, snapshot(0, {"X": 14_000}, [contract(100_000, "X", 10_000)])), "margin_call")
    assert Templates().text(event, "en")[:2] == (
        f"Margin call for account A: pay 21,200.00 by {event.due}",
        "Account A has less margin than is required.\n"
        "This concerns loan C1, X.\n"
        f"At the close of {event.date}: ratio 128.8% against 130% required.\n"
        f"Pay 21,200.00 by the close of {event.due} to restore the ratio to 150%. "
        f"The sum is at the prices of {event.date}, and grows if they move against you.\n"
        "If the call is not met by then, your positions may be sold.",
    )
    assert "补足 21,200.00，使担保比例恢复至 150%" in Templates().text(event, "zh").body


def test_every_notice_names_its_account_and_chinese_has_no_english():
    assert disagreements(BUILT_IN) == []
    assert {each.type for each in OWED} == FIELDS.keys()
    for event in OWED:
        for language in ("en", "zh"):
            subject, body, _ = Templates().text(event, language)
            assert event.account in subject and event.account in body
            assert "None" not in body and "\n\n" not in body
        assert not re.search("[a-z]{3}", (subject + body).replace(event.account, "")), body


def test_every_field_of_every_template_can_be_used(tmp_path):
    tables = (f'[{kind}]\nbody = "{"|".join(f"{{{x}}}" for x in names)}"\n' for kind, names in FIELDS.items())
    templates = own(tmp_path, "en", "".join(tables))
    for event in OWED:
        assert templates.text(event, "en").body.count("|") == len(FIELDS[event.type]) - 1


def test_a_broker_replaces_some_templates_and_adds_a_language(tmp_path):
    own(tmp_path, "zh", '[margin_call]\nbody = "尊敬的{name}：\\n\\n{missed}\\n请补足 {top_up} 元"')
    templates = own(tmp_path, "fr", '[margin_call]\nsubject = "Appel de marge {account}"')
    chinese = templates.text(call(), "zh", "张\u3000三")
    assert chinese.body == "尊敬的张 三：\n\n请补足 1,580.00 元"
    assert chinese.subject == Templates().text(call(), "zh").subject
    assert templates.text(call(), "fr")[:2] == ("Appel de marge A1", Templates().text(call(), "en").body)


@pytest.mark.parametrize("name", ["<script>alert(1)</script>", "=1+1", "{top_up}", "{{7*7}}"])
def test_a_name_stays_text(name):
    subject, body, _ = Templates().text(call(account=name), "en")
    assert f"account {name}:" in subject
    assert body.startswith(f"Account {name} has")


def test_a_name_cannot_add_a_line():
    assert "\n" not in Templates().text(call(account="A\r\nBcc: x@example.test"), "en").subject


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('[margin_call]\nbody = "{topup}"', r"margin_call.body: \{topup\} is not one of account"),
        ('[margin_call]\nbody = "{top_up:money}"', "a field comes formatted"),
        ('[margin_call]\nbody = "{account.__class__}"', "only the name of a field"),
        ('[margin_cal]\nbody = "x"', "margin_cal.body: this is not the subject or the body"),
        ('[margin_call]\nsubject = "a\\nb"', "a subject is one line"),
        ('[margin_call]\nbody = " "', "it is empty"),
        (
            '[margin_call]\nsubject = "Call"\nbody = "Pay"',
            r"neither its subject nor its body has \{account\}",
        ),
        ("[margin_call", "Expected"),
    ],
)
def test_a_wrong_template_is_refused_before_anything_is_sent(tmp_path, text, cause):
    with pytest.raises(InputError, match=rf"en\.toml: .*{cause}"):
        own(tmp_path, "en", text)
