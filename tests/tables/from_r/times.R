# Write times.rds, synthetic times whose meaning needs R's own rules. Needs lubridate and zoo.
#
#   cd tests/tables/from_r && Rscript times.R

library(lubridate)
days <- c("2020-01-15", "2020-03-20", "2020-07-01", "2020-10-28", "2021-04-02")
at <- function(hour, zone, chosen = days) {
  data.frame(time = .POSIXct(as.numeric(as.POSIXct(paste(chosen, hour), tz = zone))))
}
zones <- c("America/New_York", "America/Los_Angeles", "Europe/London", "Australia/Sydney")
tables <- list()
for (zone in zones) for (hour in c("00:00", "09:00", "12:00")) {
  tables[[paste(basename(zone), hour)]] <- at(hour, zone)
}
tables$winter <- at("09:00", "America/New_York", days[1])
tables$tokyo <- at("00:00", "Asia/Tokyo")
tables$kolkata <- at("00:00", "Asia/Kolkata")
tables$late <- data.frame(time = as.POSIXct(c("2150-01-01", "2150-07-01", NA), tz = zones[1]))
tables$lengths <- data.frame(
  period = lubridate::days(c(3, 0)) + lubridate::hours(c(0, 12)),
  duration = lubridate::ddays(c(3, 0.5)),
  weeks = as.difftime(c(1, 2), units = "weeks")
)
tables$months <- data.frame(period = months(1:2))
tables$yearmon <- data.frame(month = zoo::as.yearmon(c("2020-01", "2020-07")))
saveRDS(tables, "times.rds")
