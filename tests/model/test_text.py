"""Model files in legacy code pages, and in Markdown."""

import pytest

from sensbilevel import ModelError, load, read_columns

MODEL = """name = "NAME"
[leader]
variables.x = { lower = 0, upper = 4 }
minimize = "x + y"
[follower]
variables.y = {}
minimize = "(y - 2*x)^2"
"""


def named(name):
    return MODEL.replace("NAME", name)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp932", "価格表"),  # Its last byte is a backslash, which would swallow the quote.
        ("cp932", "ソーダ工場の能力"),
        ("cp932", "25 ℃"),
        ("gbk", "电力市场的双层优化模型"),
        ("euc-kr", "전력 시장의 이중 최적화 모형입니다"),
        ("big5", "電力市場的雙層規劃成功"),
        ("cp1251", "Модель рынка электроэнергии"),
        ("cp1253", "Μοντέλο της αγοράς ενέργειας"),
        ("cp1252", "25 °C"),
        ("cp1252", "Größe in µm at 25°C, Müller\u2019s coût"),
        ("cp1252", "ÄÖÜß"),
    ],
)
def test_code_pages_are_told_apart(encoding, name, write):
    assert load(write(named(name).encode(encoding))).name == name


def test_too_little_text_to_tell_is_refused_unless_it_is_a_comment(write):
    with pytest.raises(ModelError, match=r"may be EUC-KR \('가격'\) or GBK .*Save it as UTF-8"):
        load(write(named("가격").encode("euc-kr")))
    assert load(write(("# 가격\n" + MODEL).encode("euc-kr"))).name == "NAME"


@pytest.mark.parametrize(
    ("encoding", "heading", "total"),
    [
        ("cp1250", "Ilość", "Ogółem"),
        ("cp1250", "cost", "Součet"),
        ("cp1251", "Цена", "Итог"),
        ("cp1254", "Değer", "Toplam"),
    ],
)
def test_a_wanted_heading_settles_the_code_page_and_a_garbled_total_is_no_data(encoding, heading, total, write):
    path = write(f"unit;{heading}\nA;4\nB;7\n{total};11\n".encode(encoding), "data.csv")
    assert read_columns(path, {heading: []})[heading].tolist() == [4, 7]


def test_one_stray_byte_does_not_garble_utf8(write):
    assert load(write(b"# 25 \xb0C\n" + named("Größe für Öl").encode())).name == "Größe für Öl"


def test_an_error_names_the_code_page(write):
    with pytest.raises(ModelError, match="was read as Shift-JIS"):
        load(write(named("価格表").replace("x + y", "x + z").encode("cp932")))
    with pytest.raises(ModelError, match=r"read as Windows-1252.*Shift-JIS.*save it as UTF-8"):
        load(write(named("表").encode("cp932")))


@pytest.mark.parametrize(
    "page",
    [
        "```toml\n{}```\n",
        "```\n{}```",
        "  ~~~~ TOML\n{}  ~~~~\n",
        "```toml\n{}",
        "Here's one:\n\n```toml\n{}```\n\nRun it:\n```sh\nN=2\nsensbilevel solve model.toml\n```\nx = 0 is best.\n",
    ],
    ids=["tagged", "bare", "tildes", "unclosed", "chat"],
)
def test_a_model_in_a_markdown_fence_is_read(page, write, values):
    assert values(load(write(page.format(MODEL))), [1], [5]) == [6, [], [], 9, [], []]


def test_a_fence_in_a_description_is_text(write):
    described = 'description = """\n```\nx = 1\n```\n"""\n' + MODEL
    assert load(write(described)).name == load(write(f"````toml\n{described}````")).name == "NAME"


@pytest.mark.parametrize(
    ("page", "message"),
    [
        (f"```toml\n{MODEL}```\nor\n```toml\n{MODEL}```", "line 1: this is a Markdown fence, and 2 blocks"),
        (f"{MODEL}```\n", "line 8: this is a Markdown fence"),
        (f'```toml\n{MODEL}```\nsubject_to = ["y <= 1"]', "line 10: .*outside the Markdown fence"),
        (f"Model:\n\n```toml\n{MODEL}oops\n```", "at line 11"),
    ],
    ids=["two models", "closing fence only", "added below", "line numbers"],
)
def test_markdown_that_is_not_one_model_is_explained(page, message, write):
    with pytest.raises(ModelError, match=message):
        load(write(page))
