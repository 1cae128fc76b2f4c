from docs.settings_table import PAGE, current_page


def test_the_table_of_settings_follows_the_model():
    assert PAGE.read_text("utf-8") == current_page(), "Run python docs/settings_table.py"
