"""The path of docs/guides/whole-trial.md in Chromium. Its trial and its patients are synthetic."""

import zipfile

from tests.support.browser import PASSWORD
from tests.web.test_sign_in_pages import by_keyboard, tab_to

TOWNS = ("Leeds", "York", "Hull")
ARMS = ("Low dose", "High dose", "Placebo")


def group(window, name):
    return window.page.get_by_role("group", name=name, exact=True)


class WholeTrial:
    """`see` is called with a window and a name at each page that the guide shows."""

    def __init__(self, window, see, title="Two doses in migraine", domain="example.org"):
        self.window, self.see, self.title, self.domain = window, see, title, domain

    def follow(self, admin):
        self.set_up(admin)
        self.enrol()
        self.undo_a_transfer()
        self.undo_a_withdrawal()
        self.catch_an_amendment()
        self.settle()
        self.release()

    def accept(self, link):
        person = self.window(link.partition("/invitation/")[0])
        person.page.goto(link)
        person.fill(PASSWORD)
        person.click("Set password and sign in")
        return person

    def set_up(self, admin):
        admin.page.goto("/new-trial/manager")
        admin.fill({"Title of the trial": self.title, "Manager's full name": "Trial manager"})
        admin.fill({"Manager's user name": f"manager@{self.domain}"})
        admin.page.get_by_label("Double-blind drug trial").check()
        admin.click("Appoint the manager")
        manager = self.manager = self.accept(admin.page.locator("#secret").inner_text())
        page = manager.page
        page.get_by_role("link", name="Set it up").first.click()
        page.wait_for_url("**/setup/arms")
        self.base = page.url.removesuffix("/setup/arms")

        page.get_by_role("button", name="Add an arm").click()
        for number, arm in enumerate(ARMS, start=1):
            group(manager, f"Arm {number}").get_by_label("Name of the arm").fill(arm)
        group(manager, "Arm 3").get_by_label("Control").check()
        manager.click("Save and continue")
        page.get_by_label("Kind").select_option("continuous")
        manager.fill({"Name of the factor": "Age", "Lowest allowed": 18, "Highest allowed": 110})
        manager.click("Save and continue")
        manager.click("Save and continue")  # The recommended method
        page.get_by_label("Yes or no").check()
        manager.fill({"Name of the outcome": "Relapse"})
        page.get_by_label("Bad for the patient").check()
        manager.click("Save and continue")
        manager.click("Save and continue")  # The question on consent
        manager.fill({"Paste a list of sites": "\n".join(f"{town} Hospital" for town in TOWNS)})
        manager.fill({"Time zone of sites that have none": "Europe/London"})
        manager.click("Save and continue")
        staff = [f"{t} nurse,{t.lower()}@{self.domain},Nurse,{t} Hospital" for t in TOWNS]
        table = ["Name,Email,Role,Site", *staff, f"Trial supplier,depot@{self.domain},Supplier,"]
        manager.fill({"Paste a table of people": "\n".join(table)})
        manager.click("Save and continue")
        self.leeds, self.york, supplier = (
            self.accept(page.get_by_role("row", name=name).locator("code").inner_text())
            for name in ("Leeds nurse", "York nurse", "Trial supplier")
        )

        supplier.page.goto(f"{self.base}/kits")
        supplier.click("Stock several sites")
        supplier.fill({f"Kits of {arm}": 5 for arm in ARMS})
        supplier.page.get_by_label("Generate new kits, usable at once").check()
        supplier.click("Stock the sites")
        manager.click("Continue to the review")
        manager.fill({"Reason": "Ethics approval received"})
        manager.click("Activate")
        assert "The trial is active" in manager.reads()

    def open_record(self, nurse, patient_id):
        nurse.page.goto(f"{self.base}/sites/{'leeds' if nurse is self.leeds else 'york'}-hospital")
        nurse.click(patient_id)

    def enrol(self):
        nurse = self.leeds
        for number, age in enumerate((34, 51, 46, 29), start=1):
            nurse.page.goto(f"{self.base}/sites/leeds-hospital/enrol")
            nurse.fill({"Patient id": f"L{number}", "Age": age})
            nurse.page.get_by_label("yes").check()
            nurse.click("Continue")
            nurse.click("Randomize")
            assert not any(arm in nurse.reads() for arm in ARMS)
        nurse.page.goto(f"{self.base}/sites/leeds-hospital/screening")
        by_keyboard(nurse, {"Not eligible": " "}, "Add to the log")

    def offer(self, town):
        self.open_record(self.leeds, "L1")
        self.leeds.click("Transfer")
        by_keyboard(self.leeds, {"New site": town, "Reason": "Has moved to York"}, "Continue")
        assert f"{town} Hospital" in self.leeds.reads()
        self.leeds.click("Ask them to accept")

    def undo_a_transfer(self):
        leeds, york = self.leeds, self.york
        self.offer("Hull")
        leeds.page.goto(f"{self.base}/sites/leeds-hospital")
        assert "L1 stays in your care until Hull Hospital accepts" in leeds.reads()
        self.see(leeds, "transfer-waiting")
        by_keyboard(leeds, {}, "Cancel the transfer")
        by_keyboard(leeds, {"Reason": "Wrong hospital"}, "Cancel the transfer")
        self.offer("York")
        york.page.goto(f"{self.base}/sites/york-hospital")
        by_keyboard(york, {}, "Accept or decline")
        by_keyboard(york, {"Accept the patient": " ", "Reason": "Expected"}, "Send the answer")
        assert "now in your care" in york.reads()

    def withdraw(self, patient_id):
        self.open_record(self.leeds, patient_id)
        self.leeds.click("Withdraw")
        self.leeds.page.locator("input[name=scope][value=follow_up]").check()
        by_keyboard(self.leeds, {"Reason": "Does not want further visits"}, "Withdraw")

    def undo_a_withdrawal(self):
        self.withdraw("L2")
        self.see(self.leeds, "withdrawn")
        self.leeds.click("Reinstate")
        by_keyboard(self.leeds, {"Reason": "It was L3 who withdrew"}, "Reinstate")
        assert "enrolled again" in self.leeds.reads()
        self.withdraw("L3")

    def catch_an_amendment(self):
        manager = self.manager
        manager.click("Amend")
        tab_to(manager, "Arms: close")
        manager.page.keyboard.press("Enter")
        by_keyboard(manager, {"Close High dose": " ", "Reason": "Tidying"}, "Review the amendment")
        assert "High dose closed" in manager.reads()
        self.see(manager, "amendment-review")
        manager.click("Cancel")

    def settle(self):
        manager = self.manager
        by_keyboard(manager, {}, "Close-out")
        by_keyboard(manager, {}, "Close the trial")
        by_keyboard(manager, {"Reason": "The last patient is enrolled"}, "Close")
        manager.click("Close-out")
        assert "responses outstanding 3 Leeds Hospital (2), York Hospital (1)" in manager.reads()
        self.see(manager, "close-out")
        for nurse, patient_id in ((self.york, "L1"), (self.leeds, "L2"), (self.leeds, "L4")):
            self.open_record(nurse, patient_id)
            nurse.page.locator("input[name=value]").first.check()
            nurse.click("Record the response")
        manager.page.reload()
        assert "responses outstanding None" in manager.reads()
        by_keyboard(manager, {}, "CONSORT flow diagram")
        assert "put together until the allocations are released" in manager.reads()

    def release(self):
        manager = self.manager
        manager.click("Close-out")
        by_keyboard(manager, {}, "Lock")
        assert "Kits that patients have not returned: 4" in manager.reads()
        by_keyboard(manager, {"Reason": "Kits are reconciled on paper"}, "Lock")
        manager.click("Close-out")
        by_keyboard(manager, {}, "Release the allocations")
        self.see(manager, "release")
        by_keyboard(manager, {"Reason": "The analysis plan is signed"}, "Release the allocations")
        tab_to(manager, "Download the archive")
        with manager.page.expect_download() as download:
            manager.page.keyboard.press("Enter")
        self.archive = zipfile.ZipFile(download.value.path())
        by_keyboard(manager, {}, "CONSORT flow diagram")
        self.see(manager, "flow")
        for nurse in (self.york, self.leeds):
            nurse.page.goto(self.base)
            by_keyboard(nurse, {}, "Arms")
        self.see(self.leeds, "arms")
