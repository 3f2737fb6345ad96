"""Write survey.csv again as survey.xls. Needs xlwt; run it in this folder, after make.R."""

import pandas as pd

if __name__ == "__main__":
    import xlwt

    survey = pd.read_csv("survey.csv", parse_dates=["joined"])
    book = xlwt.Workbook()
    sheet = book.add_sheet("survey")
    for column, (name, values) in enumerate(survey.items()):
        sheet.write(0, column, name)
        style = xlwt.easyxf(num_format_str="yyyy-mm-dd" if name == "joined" else "General")
        for row, value in values.dropna().items():
            sheet.write(row + 1, column, value, style)
    book.save("survey.xls")

    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    sheet.write(0, 0, "until")
    for row, days in enumerate([43_831, 2_958_465], 1):
        sheet.write(row, 0, days, xlwt.easyxf(num_format_str="yyyy-mm-dd"))
    book.save("ends.xls")
