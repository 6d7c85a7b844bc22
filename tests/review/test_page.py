"""The review page, in a real browser."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxlink as jl
from jaxlink.tables.answers import answer_column

VERSION_1 = Path(__file__).parent / "version1"
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")]


@pytest.fixture(scope="module")
def chromium():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium


@pytest.fixture(scope="module")
def browser(chromium):
    return chromium.launch(executable_path=CHROMIUM)


@pytest.fixture
def opened(chromium, browser, tmp_path):
    """Opens the review in a new tab. No tab may ask for anything else, or raise an error."""
    contexts, faults, path = [], [], tmp_path / "review.html"

    def without_storage():
        settings = {"profile": {"default_content_setting_values": {"cookies": 2}}}
        (folder := tmp_path / "profile" / "Default").mkdir(parents=True)
        (folder / "Preferences").write_text(json.dumps(settings))
        return chromium.launch_persistent_context(folder.parent, executable_path=CHROMIUM)

    def on_dialog(dialog):
        (tab.prompts if dialog.type in ("beforeunload", "confirm") else faults).append(dialog.type)
        dialog.accept()

    def tab(*, elsewhere=False, blocks_storage=False, **screen):
        if blocks_storage:
            contexts.append(without_storage())
        elif elsewhere or not contexts:
            contexts.append(browser.new_context(offline=True, **screen))
        page = contexts[-1].new_page()
        page.on(
            "request", lambda request: request.url == path.as_uri() or faults.append(request.url)
        )
        page.on("console", lambda message: faults.append(message.text))
        page.on("pageerror", lambda fault: faults.append(fault))
        page.on("dialog", on_dialog)
        page.goto(path.as_uri())
        return page

    tab.path, tab.prompts = path, []
    yield tab
    for context in contexts:
        context.close()
    assert not faults


@pytest.fixture
def page(plan, opened):
    jl.write_review(plan, opened.path, ["name"])
    return opened()


def saved(page, path):
    with page.expect_download() as download:
        page.keyboard.press("s")
    download.value.save_as(path)
    return path


def rows_saved(page):
    with page.expect_download() as download:
        page.click("#save")
    return pd.read_csv(download.value.path(), keep_default_na=False)


def said(page):
    return [answer for answer in rows_saved(page)["answer"] if answer]


def load(page, path):
    page.set_input_files("#file", path)
    page.wait_for_function("() => !document.getElementById('file').value")


def decisions(table):
    return table.sort_values("review_order")["is_match"].dropna().tolist()


def shown(page):
    return page.locator("td.value").all_text_contents()


def test_a_whole_review_by_keyboard_with_a_closed_tab_halfway(unreviewed, opened, tmp_path):
    plan = jl.plan("admitted ~ smoker", unreviewed, score="match_weight", budget=150)
    jl.write_review(plan, opened.path, ["name"])
    page = opened()
    for number in range(150):
        if number == 75:
            page.close()
            page = opened()
            assert page.text_content("#position") == "Pair 76 of 150" and page.text_content("#left")
        if number == 100:
            page.reload()
            page.keyboard.press("u")
            page.keyboard.press("z")
        first, second = shown(page)
        page.keyboard.press("m" if first == second else "n")
    assert page.is_visible("#done") and "Person" not in page.evaluate(
        "JSON.stringify([localStorage, sessionStorage])"
    )
    table = jl.collect(plan.links, saved(page, tmp_path / "answers.csv"))
    truth = (table["name_a"] == table["name_b"]).where(table["to_review"] == 1).astype(float)
    np.testing.assert_array_equal(table["is_match"], truth)
    assert jl.fit("admitted ~ smoker", jl.Linkage(table, **table.attrs["linkage"])).reviewed == 150


def test_names_and_comments_stay_text_and_answers_load_elsewhere(hostile, opened, tmp_path):
    table, names = hostile
    jl.write_review(table, opened.path, ["name"])
    page = opened()
    page.keyboard.press("c")
    page.keyboard.type('=1+1, "mum"; é\n')
    for name in names:
        assert shown(page)[0] == name
        page.get_by_role("button", name="Match", exact=True).click()
    path = saved(page, tmp_path / "answers.csv")
    assert "\"'=1+1" in path.read_text("utf-8")
    assert jl.collect(table, path)["review_comment"].dropna().item() == '=1+1, "mum"; é'

    pd.read_csv(path).to_csv(path, sep=";", encoding="cp1252", index=False)
    page = opened(elsewhere=True)
    page.set_input_files("#file", path)
    page.get_by_text(f"Pair {len(names) + 1} of 60").wait_for()
    assert (
        jl.collect(table, saved(page, path))["review_comment"].dropna().item() == '=1+1, "mum"; é'
    )
    path.write_text("pair,answer\nr00000000-1,match\n")
    page.set_input_files("#file", path)
    page.get_by_text("another review").wait_for()


def test_two_reviewers_share_the_pairs(plan, opened, tmp_path):
    jl.write_review(plan, opened.path, ["name"], reviewers=["Ada", "Ben"], overlap=0.2)
    for name in ("Ada", "Ben"):
        page = opened()
        page.get_by_role("button", name=name).press("Enter")
        for _ in range(36):
            page.keyboard.press("m")
        assert page.is_visible("#done")
        saved(page, tmp_path / f"{name}.csv")
    table = jl.collect(plan, tmp_path / "Ada.csv", tmp_path / "Ben.csv")
    assert table["is_match"].count() == 60 and "On the 12 links" in table.attrs["notes"][-1]


def test_differences_need_no_colour_and_fit_a_small_screen(plan, opened):
    table = plan.links.assign(name_a="Katherine " + "Long" * 20, name_b="Kathrine " + "Long" * 20)
    jl.write_review(table, opened.path, ["name"])
    page = opened(viewport={"width": 320, "height": 560})
    mark = page.locator("td mark")
    assert mark.all_text_contents() == ["e"] and page.text_content(".verdict") == "≠ differs"
    assert mark.evaluate("mark => getComputedStyle(mark).textDecorationLine") == "underline"
    assert page.evaluate("document.documentElement.scrollWidth") == 320
    page.keyboard.down("m")
    page.keyboard.down("m")
    assert page.text_content("#position") == "Pair 2 of 60"


def test_no_slip_of_the_hand_answers_a_pair_unseen(page):
    page.click("#match", click_count=3)
    page.keyboard.press("Space")
    assert page.text_content("#position") == "Pair 2 of 60"
    page.focus("#match")
    for _ in range(3):
        page.keyboard.down("Enter")
    assert page.text_content("#position") == "Pair 3 of 60"
    page.keyboard.type("twins, or mum")
    assert page.text_content("#position") == "Pair 3 of 60"
    assert "press C first" in page.text_content("#notice")
    page.wait_for_timeout(1100)
    page.keyboard.type("name unusual")
    assert page.text_content("#position") == "Pair 4 of 60"
    assert "Check pair 3" in page.text_content("#notice")


def test_back_returns_to_the_answer_that_filled_a_gap(plan, page, tmp_path):
    pairs = plan.links.set_index("review_order")["review_pair"][[1, 3, 4]]
    pd.DataFrame({"pair": pairs, "answer": "match"}).to_csv(tmp_path / "a.csv", index=False)
    page.set_input_files("#file", tmp_path / "a.csv")
    page.get_by_text("Pair 2 of 60").wait_for()
    page.keyboard.press("n")
    page.keyboard.press("z")
    assert page.text_content("#position") == "Pair 2 of 60"
    assert said(page) == ["match", "no match", "match", "match"]


def test_any_earlier_pair_can_be_changed_and_nothing_else_changes(page):
    page.keyboard.type("mm")
    third = shown(page)
    page.keyboard.type("m" * 23)
    before = rows_saved(page)
    page.keyboard.type("g3\n")
    assert shown(page) == third and page.text_content("#given") == "You answered: match"
    page.keyboard.press("n")
    assert page.text_content("#position") == "Pair 26 of 60"
    for key in ["ArrowLeft"] * 30 + ["ArrowRight"] * 30:
        page.keyboard.press(key)
    page.keyboard.type("g40\n")
    assert page.text_content("#position") == "Pair 26 of 60" and page.is_visible("#notice")
    page.keyboard.type("zzzr")
    assert page.text_content("#position") == "Pair 26 of 60"
    after = rows_saved(page)
    assert after.drop(index=2).equals(before.drop(index=2))
    assert after["answer"][2] == "no match" and after["answered_at"].idxmax() == 2


def test_a_comment_says_whose_it_is_and_changes_no_answer(page):
    page.keyboard.type("mn")
    before = rows_saved(page)
    assert page.text_content("#whose") == "Comment on pair 3"
    page.keyboard.type("zc- twins\n")
    page.keyboard.press("Backspace")
    assert page.text_content("#whose") == "Comment on pair 2"
    after = rows_saved(page)
    assert after.pop("comment")[1] == "'- twins" and after.equals(before.drop(columns="comment"))


def download_to(page, folder):
    """As a browser does by itself, where Playwright would catch the file. None blocks it."""
    how = {"behavior": "allow", "downloadPath": str(folder)} if folder else {"behavior": "deny"}
    page.context.new_cdp_session(page).send("Page.setDownloadBehavior", how)


def test_a_second_save_has_a_name_of_its_own(plan, page, tmp_path):
    (folder := tmp_path / "Downloads").mkdir()
    download_to(page, folder)
    paths = []
    for keys in ("mms", "zums"):
        page.keyboard.type(keys)
        paths.append(folder / page.text_content("#name"))
    for _ in range(100):
        page.wait_for_timeout(0 if sorted(folder.iterdir()) == paths else 100)
    assert sorted(folder.iterdir()) == paths
    assert (
        decisions(jl.collect(plan, paths)) == decisions(jl.collect(plan, paths[1])) == [1, 0.5, 1]
    )


def test_the_later_answer_counts_on_either_computer_even_with_a_slow_clock(page, opened, tmp_path):
    page.keyboard.type("mmm")
    older = saved(page, tmp_path / "older.csv")
    other = opened(elsewhere=True)
    other.clock.set_fixed_time("2020-01-01")
    load(other, older)
    other.keyboard.type("g2\nu")
    load(other, older)
    assert "was kept" in other.text_content("#notice")
    page.keyboard.type("zn")
    load(page, saved(other, tmp_path / "newer.csv"))
    assert said(page) == ["match", "unsure", "no match"]


def test_two_tabs_keep_each_others_answers(page, opened):
    other = opened()
    page.keyboard.type("mn")
    other.get_by_text("You answered: match").wait_for()
    other.get_by_text("2 changes").wait_for()
    other.keyboard.type("ru")
    page.get_by_text("3 changes").wait_for()
    assert said(page) == ["match", "no match", "unsure"]


def test_with_storage_blocked_a_change_of_reviewer_drops_nothing(plan, opened):
    jl.write_review(plan, opened.path, ["name"], reviewers=["Ada", "Ben"])
    page = opened(blocks_storage=True)
    page.get_by_role("button", name="Ada").click()
    page.keyboard.type("mn")
    assert "will not remember" in page.text_content("#notice")
    page.click("#switch")
    assert "Ada has 2 changes not yet saved" in page.text_content("#notice")
    page.get_by_role("button", name="Ben").click()
    assert page.text_content("#position").startswith("Pair 2 (your 1 of")
    page.click("#switch")
    page.get_by_role("button", name="Ada").click()
    assert said(page) == ["match", "no match"]
    page.click("#switch")
    page.reload()
    assert opened.prompts == ["beforeunload"]


def test_work_is_unsaved_until_the_reviewer_has_seen_the_file(plan, page, opened, tmp_path):
    download_to(page, None)
    page.keyboard.type("ms")
    page.click("#blocked")
    assert "Saved" not in page.inner_text("body")
    (tmp_path / "copied.csv").write_text(page.input_value("#text"))
    assert decisions(jl.collect(plan, tmp_path / "copied.csv")) == [1]
    page.reload()
    assert opened.prompts == ["beforeunload"]
    page.keyboard.type("sk")
    page.reload()
    assert opened.prompts == ["beforeunload"] and page.text_content("#unsaved") == ""


@pytest.mark.parametrize("reviewers", [["Ada", "Ben", "Cy"], ["Ben", "Cy"], 1])
def test_work_outlasts_a_page_with_other_reviewers(plan, opened, reviewers):
    jl.write_review(plan, opened.path, ["name"], reviewers=["Ada", "Ben"])
    page = opened()
    page.get_by_role("button", name="Ada").click()
    page.keyboard.type("mn" * 5)
    before = rows_saved(page).query("answer != ''")
    jl.write_review(plan, opened.path, ["name"], reviewers=reviewers)
    page = opened()
    page.get_by_role("button", name="Ada").click()
    after = rows_saved(page).query("answer != ''")
    assert after.iloc[:, :5].to_numpy().tolist() == before.iloc[:, :5].to_numpy().tolist()


def test_a_named_reviewers_file_stays_theirs_in_a_page_for_one(page):
    rows = rows_saved(page)[:2].assign(answer="match", reviewer="Ada", reviewers=2)
    buffer = rows.to_csv(index=False).encode()
    load(page, {"name": "a.csv", "mimeType": "text/csv", "buffer": buffer})
    page.keyboard.press("n")
    assert page.inner_text("#who") == "Ada" and set(rows_saved(page)["reviewer"]) == {"Ada"}
    assert said(page) == ["match", "match", "no match"]


def test_what_the_first_version_stored_and_saved(opened, tmp_path):
    table = pd.read_csv(VERSION_1 / "planned.csv").assign(name_a="Ann", name_b="Anne")
    jl.write_review(table, opened.path, ["name"], reviewers=["Ada", "Ben"], overlap=1)
    page = opened()
    stored = json.loads((VERSION_1 / "storage.json").read_text())
    page.evaluate("stored => Object.assign(localStorage, stored)", stored)
    page.get_by_role("button", name="Ada").click()
    assert said(page) == ["match", "no match", "unsure", "match"]
    page.keyboard.type("g2\nm")
    found = jl.collect(VERSION_1 / "collected.csv", saved(page, tmp_path / "a.csv"))
    assert decisions(found) == [1, 1, 0.5, 1]
    assert found["review_comment"].dropna().item() == "- twins? | same town"

    jl.write_review(table, opened.path, ["name"])
    page = opened(elsewhere=True)
    load(page, VERSION_1 / "answers.csv")
    assert said(page) == ["match", "no match", "unsure"]
    assert rows_saved(page)["comment"][1] == "'=twins"


@pytest.mark.parametrize("width, height", [(360, 640), (640, 360)])
def test_a_small_screen_shows_the_top_of_each_pair_and_any_error(plan, opened, width, height):
    table = plan.links.assign(name_a="Long " * 90, name_b="Short")
    jl.write_review(table, opened.path, ["name"])
    page = opened(viewport={"width": width, "height": height})
    page.locator("#save").scroll_into_view_if_needed()
    assert page.evaluate("scrollY") > 0
    page.click("#match")
    assert page.evaluate("scrollY") == 0
    page.locator("#load").scroll_into_view_if_needed()
    load(page, opened.path)
    assert 0 < page.locator("#notice").bounding_box()["y"] < height / 2


def test_keys_work_on_a_cyrillic_layout_and_names_are_not_translated(page):
    for key, code in [("ь", "KeyM"), ("т", "KeyN"), ("я", "KeyZ"), ("г", "KeyU")]:
        page.dispatch_event("body", "keydown", {"key": key, "code": code})
    assert said(page) == ["match", "unsure"]
    assert page.eval_on_selector_all(".value", "all => all.map(e => e.translate)") == [False] * 2


def test_the_page_reads_the_words_that_collect_does(page, tmp_path):
    words = ["Y", "n", "Oui", "Não", "non-match", "Not a match", "1.0", "0,0", "yes.", "Can’t tell"]
    words += ["?", ".5", "possible link", "TRUE"]
    rows = rows_saved(page)[: len(words)].assign(answer=words)
    rows.to_csv(tmp_path / "a.csv", index=False)
    load(page, tmp_path / "a.csv")
    found = answer_column(pd.DataFrame({"answer": said(page)}), "answer").values
    np.testing.assert_array_equal(found, answer_column(rows, "answer").values)
    for column, words in [("answer", "pair 1 is not match"), ("answered_at", "pair 1 has a time")]:
        rows.assign(**{column: "constructor"}).to_csv(tmp_path / "a.csv", index=False)
        load(page, tmp_path / "a.csv")
        assert words in page.text_content("#notice")
